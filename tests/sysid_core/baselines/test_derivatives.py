import derivative
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear

from sysid_core.baselines.derivatives import finite_difference, noise_level, total_variation


@pytest.mark.parametrize("order", [2, 4])
def test_differences_are_exact_up_to_their_order_on_uneven_times(order):
    t = np.cumsum(np.random.default_rng(0).uniform(0.05, 0.3, 12))
    powers = np.arange(order + 2)
    rates = finite_difference(t[:, None] ** powers, t, order)
    error = np.abs(rates - powers * t[:, None] ** (powers - 1)).max(axis=0)
    assert error[:-1].max() < 1e-10 < 1e-4 < error[-1]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(3, 40), st.floats(-4, 3), st.integers(0, 1000))
def test_denoising_agrees_with_bounded_least_squares_on_the_dual(n, exponent, seed):
    rng, weight = np.random.default_rng(seed), 10**exponent
    t = np.cumsum(rng.uniform(0.05, 0.3, n))
    y = np.sin(t) + 0.1 * rng.standard_normal(n)
    bends = np.diff(np.diff(np.eye(n), axis=0) / np.diff(t)[:, None], axis=0)
    dual = lsq_linear(bends.T, y, (-weight, weight), method="bvls", tol=1e-14, max_iter=1000).x
    denoised = total_variation(y[:, None], t, weight)[:, 0]
    np.testing.assert_allclose(denoised, y - bends.T @ dual, atol=1e-4)


def test_total_variation_is_as_accurate_as_the_derivative_package():
    t = np.linspace(0, 2, 100)
    y = np.abs(t - 1) + 0.03 * np.random.default_rng(0).standard_normal(100)
    peer = derivative.dxdt(y, t, kind="trend_filtered", order=0, alpha=0.01, max_iter=100_000)
    ours = finite_difference(total_variation(y[:, None], t, 0.01), t)[:, 0]
    errors = [np.abs(rates - np.sign(t - 1)).mean() for rates in (ours, peer, np.gradient(y, t))]
    assert errors[0] < 1.2 * errors[1] < errors[2] / 5


def test_the_noise_level_ignores_a_smooth_signal():
    noise = np.random.default_rng(0).standard_normal((4000, 2)) * [0.01, 1]
    signal = 50 * np.sin(np.linspace(0, 20, 4000))[:, None]
    np.testing.assert_allclose(noise_level(signal + noise), [0.01, 1], rtol=0.1)
