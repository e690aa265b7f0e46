import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pydmd import DMD

from sysid_core.baselines import dmd, total_dmd

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
both_methods = pytest.mark.parametrize("method", [dmd, total_dmd])


def noisy_rotation(seed, n, m, sigma):
    rng = np.random.default_rng(seed)
    step = 0.98 * np.linalg.qr(rng.normal(size=(m, m)))[0]
    start = rng.normal(size=m)
    states = np.array([np.linalg.matrix_power(step, k) @ start for k in range(n)])
    return states + sigma * rng.normal(size=(n, m))


def pydmd_matrix(method, before, after):
    rank = before.shape[1] if method is total_dmd else 0
    fit = DMD(svd_rank=-1, tlsq_rank=rank, exact=True).fit(before.T, after.T)
    return (fit.modes * fit.eigs @ np.linalg.inv(fit.modes)).real


@both_methods
@settings(max_examples=25, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**32), n=st.integers(8, 40), m=st.integers(1, 5))
def test_equals_pydmd(method, seed, n, m):
    y = noisy_rotation(seed, n, m, sigma=0.1)
    np.testing.assert_allclose(method(y[None])[0], pydmd_matrix(method, y[:-1], y[1:]), atol=1e-8)


@both_methods
@pytest.mark.parametrize("scale", [1e-300, 1, 1e307])
def test_recovers_a_noiseless_map_at_any_scale(method, scale):
    step = np.array([[0.9, 0.1], [-0.8, 0.7]])
    y = np.array([np.linalg.matrix_power(step, k) @ [0.1, -0.5] for k in range(8)])
    np.testing.assert_allclose(method(scale * y), step, atol=1e-12)


@both_methods
def test_pairs_with_a_missing_value_are_left_out(method):
    y = noisy_rotation(1, 20, 2, sigma=0.1)
    y[5, 0] = y[19, 1] = np.nan
    kept = np.setdiff1d(np.arange(19), [4, 5, 18])
    np.testing.assert_allclose(method(y), pydmd_matrix(method, y[kept], y[kept + 1]), atol=1e-10)


@both_methods
def test_too_few_pairs_give_the_least_norm_solution(method):
    np.testing.assert_allclose(method([[2, 0], [1, 4]]), [[0.5, 0], [2, 0]], atol=1e-14)


@both_methods
def test_series_are_independent_of_their_batch(method):
    y = np.array([noisy_rotation(seed, 12, 2, sigma=0.1) for seed in range(9)])
    y[1, 3, 0], y[2, ::2], y[3, 4, 1], y[4] = np.inf, np.nan, np.nan, 0
    together = method(y)
    np.testing.assert_array_equal(together, [method(item[None])[0] for item in y])
    np.testing.assert_array_equal(together, method(np.asfortranarray(y)))
    assert np.flatnonzero(np.isnan(together).any(axis=(1, 2))).tolist() == [1, 2]


def test_one_snapshot_is_refused():
    with pytest.raises(ValueError, match="n >= 2"):
        dmd(np.ones((3, 1, 2)))
