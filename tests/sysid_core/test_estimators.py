import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

from sysid_core.estimators import (
    band_coverage,
    continuous_eigenvalues,
    mean_squared_error,
    sorted_eigenvalues,
)
from sysid_core.predictive import summarize_predictive

pytestmark = pytest.mark.filterwarnings("error")


def recursive_mode(values):
    if len(values) == 3 and values[1] - values[0] == values[2] - values[1]:
        return values[1]
    if len(values) <= 2:
        return sum(values) / len(values)
    half = (len(values) + 1) // 2
    runs = [values[k : k + half] for k in range(len(values) - half + 1)]
    return recursive_mode(min(runs, key=lambda run: run[-1] - run[0]))


@pytest.mark.parametrize("n_draws", [1, 2, 3, 4, 5, 41, 1000])
def test_summary_equals_numpy_and_a_plain_recursion(n_draws):
    paths = np.random.default_rng(0).lognormal(size=(3, 2, n_draws))
    before = paths.copy()
    summary = summarize_predictive(paths)
    np.testing.assert_array_equal(paths, before)
    np.testing.assert_allclose(summary.mean, paths.mean(axis=-1))
    quantiles = np.quantile(paths, [0.025, 0.5, 0.975], axis=-1)
    np.testing.assert_allclose([summary.lower, summary.median, summary.upper], quantiles)
    modes = [recursive_mode(sorted(row)) for row in paths.reshape(6, -1)]
    np.testing.assert_allclose(summary.mode.ravel(), modes)


def test_mode_finds_the_peak_of_a_skewed_density():
    paths = np.random.default_rng(1).gamma(3, size=(100, 2000))  # mode 2, median 2.67
    assert summarize_predictive(paths).mode.mean() == pytest.approx(2, abs=0.15)


def test_nan_widens_both_tails_and_leaves_the_median():
    stable = np.random.default_rng(2).normal(size=200)
    few = summarize_predictive(np.r_[stable, [np.nan] * 4])
    tails = np.r_[stable, -1e9, -1e9, 1e9, 1e9]
    assert [few.lower, few.upper] == pytest.approx(np.quantile(tails, [0.025, 0.975]))
    many = summarize_predictive(np.r_[stable, [np.nan] * 51])
    assert many.median == pytest.approx(np.median(stable))
    assert (many.lower, many.upper) == (-np.inf, np.inf)
    assert abs(many.mode) < 1
    assert np.isnan(many.mean)


def test_mostly_diverged_draws_have_no_mode():
    assert np.isnan(summarize_predictive([1, 2, np.inf, np.nan, np.nan, -np.inf]).mode)
    lost = summarize_predictive([np.nan] * 100)
    np.testing.assert_array_equal(lost, [np.nan, np.nan, np.nan, -np.inf, np.inf])


@settings(max_examples=100, deadline=None, derandomize=True)
@given(st.lists(st.floats(width=32), min_size=1, max_size=30))
def test_median_has_no_favoured_side(values):
    paths = np.array(values)
    np.testing.assert_array_equal(
        summarize_predictive(paths).median, -summarize_predictive(-paths).median
    )


def test_summaries_and_scores_are_independent_of_their_batch():
    rng = np.random.default_rng(3)
    paths, truth = rng.normal(size=(5, 20, 2, 301)), rng.normal(size=(20, 2))
    paths[1, ..., :40], paths[2, ..., :9], paths[3] = np.nan, np.inf, paths[3] * 1e307

    def results(paths):
        summary = summarize_predictive(paths)
        mse = mean_squared_error(summary.mean, truth)
        return *summary, mse, band_coverage(summary.lower, summary.upper, truth)

    for together in results(paths), results(np.asfortranarray(paths)):
        for k in range(5):
            for part, alone in zip(together, results(paths[k : k + 1]), strict=True):
                np.testing.assert_array_equal(part[k], alone[0])


def test_mean_squared_error_ignores_memory_layout():
    estimate = np.random.default_rng(4).normal(size=(9, 80, 2))
    alone = [mean_squared_error(item[40:], 0.3) for item in estimate]
    together = mean_squared_error(np.asfortranarray(estimate)[:, 40:], 0.3)
    np.testing.assert_array_equal(together, alone)


def test_mean_squared_error_is_infinite_for_unstable_estimates():
    estimate = np.ones((4, 2, 2))
    estimate[:, 0, 0] = 3, 1e200, np.nan, -np.inf
    assert mean_squared_error(estimate, np.zeros((2, 2))).tolist() == [3, np.inf, np.inf, np.inf]


def test_band_coverage_counts_ends_and_not_nan():
    lower, upper = [[0, -np.inf], [np.nan, 2]], [[1, np.inf], [5, 3]]
    assert band_coverage(lower, upper, np.ones((2, 2))) == 0.5


@pytest.mark.parametrize("size", [1, 2, 3, 5])
def test_eigenvalues_equal_lapack_in_order_and_alone(size):
    matrices = np.random.default_rng(size).normal(size=(50, size, size))
    matrices[0] *= 1e200
    expected = np.sort_complex(np.linalg.eigvals(matrices))[:, ::-1].copy()
    matrices[3, 0, -1], matrices[4, 0, 0], expected[3:5] = np.nan, np.inf, np.nan
    together = sorted_eigenvalues(matrices)
    np.testing.assert_allclose(together, expected, rtol=1e-10)
    np.testing.assert_array_equal(together, [sorted_eigenvalues(item) for item in matrices])


def test_conjugate_pairs_with_one_real_part_stay_together():
    matrix = [[0, 1, 0, 0], [-1, 0, 0, 0], [0, 0, 0, 2], [0, 0, -2, 0]]
    np.testing.assert_allclose(sorted_eigenvalues(matrix), [2j, -2j, 1j, -1j])


def test_continuous_eigenvalues_of_a_damped_oscillator():
    step = expm(0.1 * np.array([[-0.2, 3], [-3, -0.2]]))
    rates = continuous_eigenvalues(sorted_eigenvalues(step), 0.1)
    np.testing.assert_allclose(rates, [-0.2 + 3j, -0.2 - 3j])
    rates = continuous_eigenvalues(sorted_eigenvalues([[0, 0], [0, -1]]), 0.5)
    assert rates.tolist() == [complex(-np.inf, 0), 2j * np.pi]
