from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, optimize, stats
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

from sysid_core import Flat, LinearMap, LinearODE, Model, Parameter, Records, log_likelihood
from sysid_core.baselines import dmd
from sysid_core.models import linear

PENDULUM = replace(linear(["angle", "velocity"]), initial_state=[0.1, -0.5])
THETA = np.array([0.95, 0.1, -0.97, 0.95, 1e-4, 1e-2])


def general_model(d, m):
    """Parameters in the dynamics, the observation, both noises and the initial state."""
    shapes = {"A": (d, d), "H": (m, d), "Q": (d, d), "R": (m, m), "x": (d,), "P": (d, d)}
    return Model(
        states=[f"x{k}" for k in range(d)],
        channels=[f"y{k}" for k in range(m)],
        parameters={name: Parameter(Flat(), shape) for name, shape in shapes.items()},
        dynamics=LinearMap(lambda p: p.A),
        observation=LinearMap(lambda p: p.H),
        process_noise=lambda p: p.Q,
        measurement_noise=lambda p: p.R,
        initial_state=lambda p: p.x,
        initial_variance=lambda p: p.P,
    )


def statsmodels_likelihood(y, A, H, Q, R, x, P):
    kalman = KalmanFilter(len(H), len(A), tolerance=0)
    kalman.bind(np.ascontiguousarray(y))
    kalman["transition"], kalman["design"], kalman["selection"] = A, H, np.eye(len(A))
    kalman["state_cov"], kalman["obs_cov"] = Q, R
    kalman.initialize_known(A @ x, A @ P @ A.T + Q)
    return kalman.loglike()


def pendulum_reference(y, theta):
    eye = np.eye(2)
    return statsmodels_likelihood(
        y, theta[:4].reshape(2, 2), eye, theta[4] * eye, theta[5] * eye, [0.1, -0.5], 0 * eye
    )


@pytest.mark.parametrize(("d", "m"), [(1, 1), (1, 2), (2, 2), (3, 1), (4, 3), (5, 2), (6, 6)])
def test_equals_statsmodels_on_random_systems(d, m):
    rng, model = np.random.default_rng(10 * d + m), general_model(d, m)

    def covariance(size):
        root = rng.normal(size=(size, size + 1))
        return root @ root.T * 10 ** rng.uniform(-2, 1)

    systems = [
        {
            "A": rng.normal(size=(d, d)) / np.sqrt(d),
            "H": rng.normal(size=(m, d)),
            "Q": covariance(d),
            "R": covariance(m),
            "x": rng.normal(size=d),
            "P": covariance(d),
        }
        for _ in range(11)
    ]
    y = rng.normal(size=(11, 30, m))
    y[5:][rng.random(y[5:].shape) < 0.2] = np.nan
    records, theta = Records(y, np.arange(1, 31)), [model.space.vector(s) for s in systems]
    expected = [statsmodels_likelihood(data, **s) for data, s in zip(y, systems, strict=True)]
    for compiled in (True, False):
        actual = log_likelihood(model, records, theta, compiled=compiled)
        np.testing.assert_allclose(actual, expected, rtol=1e-9)


@pytest.mark.parametrize("scale", [1e-5, 1.0, 1e5])
def test_a_long_record_neither_overflows_nor_underflows(scale):
    y = 0.1 * scale * np.random.default_rng(0).normal(size=(100_000, 2))
    theta = THETA * [1, 1, 1, 1, scale**2, scale**2] * [0.9, 0.9, 0.9, 0.9, 1, 1]
    actual = log_likelihood(PENDULUM, Records(y, np.arange(1, 100_001)), theta)
    assert actual == pytest.approx(pendulum_reference(y, theta), rel=1e-9)


@given(
    lane=st.integers(0, 19),
    entry=st.integers(0, 5),
    poison=st.sampled_from([np.nan, np.inf, -np.inf, 1e200, -1e200]),
)
@settings(max_examples=40, deadline=None, derandomize=True)
def test_a_lane_that_blows_up_gives_minus_infinity_and_spares_the_rest(lane, entry, poison):
    records = Records(np.random.default_rng(0).normal(size=(20, 12, 2)), np.arange(1, 13))
    theta = np.tile(THETA, (20, 1))
    expected = log_likelihood(PENDULUM, records, theta)
    theta[lane, entry], expected[lane] = poison, -np.inf
    np.testing.assert_array_equal(log_likelihood(PENDULUM, records, theta), expected)


def test_a_linear_ode_at_uneven_times_equals_the_joint_gaussian():
    rng = np.random.default_rng(3)
    F, times = np.array([[0, 1], [-9.81, -0.3]]), np.cumsum([0.2, 0.5, 0.5, 3.0, 0.01, 0.5, 0.9])
    model = replace(PENDULUM, dynamics=LinearODE(lambda p: p.A))
    y, q, r, spacing = rng.normal(size=(7, 2)), 0.05, 0.2, 0.5

    settled = linalg.solve_continuous_lyapunov(F, -q / spacing * np.eye(2))

    def covariance(s, t):
        if s < t:
            return covariance(t, s).T
        flow = linalg.expm(F * t)
        return linalg.expm(F * (s - t)) @ (settled - flow @ settled @ flow.T)

    joint = np.block([[covariance(s, t) for t in times] for s in times]) + r * np.eye(14)
    mean = np.ravel([linalg.expm(F * t) @ [0.1, -0.5] for t in times])
    expected = stats.multivariate_normal(mean, joint).logpdf(y.ravel())
    for compiled in (True, False):
        actual = log_likelihood(model, Records(y, times), [*F.flat, q, r], compiled=compiled)
        assert actual == pytest.approx(expected, rel=1e-10)


def test_dmd_maximises_the_likelihood_of_noiseless_measurements():
    """The paper's theorem 4."""
    y = np.random.default_rng(4).normal(size=(15, 2)).cumsum(axis=0)
    model = replace(PENDULUM, process_noise=1.0, measurement_noise=0.0, initial_state=y[0])
    records = Records(y[1:], np.arange(1, 15))
    best = optimize.minimize(lambda a: -log_likelihood(model, records, a), np.zeros(4))
    np.testing.assert_allclose(best.x.reshape(2, 2), dmd(y), atol=1e-5)
