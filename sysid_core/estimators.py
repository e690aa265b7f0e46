"""Point estimates, bands and scores from posterior draws.

An unstable roll-out is a result: huge, infinite and NaN values pass through without an error or a
warning, and no item's result depends on the others in its batch.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

_MEDIAN_AND_BAND = np.array([0.5, 0.025, 0.975])
_VALUES_PER_PASS = 160_000


class PredictiveSummary(NamedTuple):
    """Pointwise summaries of a predictive distribution; `lower` to `upper` is the 95% band."""

    mean: np.ndarray
    median: np.ndarray
    mode: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def summarize_predictive(paths: ArrayLike) -> PredictiveSummary:
    """Summarise `paths[..., draw]` over its draws.

    A NaN is a roll-out that diverged in an unknown direction. It counts half to each tail, so it
    widens the band and leaves the median where it is. It makes the mean NaN, and also the mode
    once most draws have diverged. `mean_squared_error` scores a NaN estimate as +inf.
    """
    paths = np.asarray(paths, dtype=float)
    if paths.ndim == 0 or paths.shape[-1] == 0:
        raise ValueError(f"paths must have shape (..., draw) with draws, not {paths.shape}")
    *batch, n_draws = paths.shape
    rows = paths.reshape(-1, n_draws)
    summary = np.empty((len(PredictiveSummary._fields), len(rows)))
    # One reused work space keeps the passes in cache and avoids page faults on fresh memory.
    step = max(_VALUES_PER_PASS // n_draws, 1)
    space = np.empty((min(step, len(rows)), n_draws))
    with np.errstate(all="ignore"):
        for start in range(0, len(rows), step):
            ordered = space[: len(rows) - start]
            ordered[:] = rows[start : start + step]
            ordered.sort(axis=-1)
            mean = ordered.mean(axis=-1)
            median, lower, upper = _quantiles(ordered, _MEDIAN_AND_BAND)
            mode = _half_sample_mode(ordered)
            summary[:, start : start + step] = mean, median, mode, lower, upper
    return PredictiveSummary(*(part.reshape(batch) for part in summary))


def _quantiles(ordered: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Interpolated `quantile[level, item]` of sorted rows, whose NaNs go half to each tail."""
    n_items, n_draws = ordered.shape
    n_lost = np.zeros(n_items, dtype=int)
    has_lost = np.isnan(ordered[:, -1])  # sorting puts NaN last
    n_lost[has_lost] = np.isnan(ordered[has_lost]).sum(axis=-1)

    position = levels[:, None] * (n_draws - 1) - n_lost / 2
    index = np.floor(position).astype(int)
    weight = position - index
    items = np.arange(n_items)
    below = ordered[items, np.maximum(index, 0)]
    above = ordered[items, np.minimum(index + 1, n_draws - 1)]
    # Weighting each end, unlike below + weight * (above - below), keeps an infinite end infinite.
    blend = (1 - weight) * below + weight * above
    quantiles = np.where((weight == 0) | (below == above), below, blend)
    in_lower_tail, in_upper_tail = position < 0, position > n_draws - n_lost - 1
    quantiles[in_lower_tail] = -np.inf
    quantiles[in_upper_tail] = np.inf
    quantiles[in_lower_tail & in_upper_tail] = np.nan
    return quantiles


def _half_sample_mode(ordered: np.ndarray) -> np.ndarray:
    """Mode of sorted rows: keep the densest half until two are left (Bickel, Frühwirth 2006)."""
    items = np.arange(len(ordered))
    unstable = np.flatnonzero(~np.isfinite(ordered[:, -1] - ordered[:, 0]))
    window = ordered
    while (size := window.shape[-1]) > 3:
        half = (size + 1) // 2
        widths = window[:, half - 1 :] - window[:, : size - half + 1]
        start = widths.argmin(axis=-1)
        if unstable.size:
            start[unstable] = np.fmin(widths[unstable], np.inf).argmin(axis=-1)  # NaN is wide
            unstable = unstable[~np.isfinite(widths[unstable, start[unstable]])]
        del widths
        window = _runs(window, half)[items, start]
        if unstable.size:
            window[unstable] = np.nan  # no half of these draws is finite
    if size < 3:
        return window[:, 0] / 2 + window[:, -1] / 2
    low, middle, high = window.T
    gap_below, gap_above = middle - low, np.fmin(high - middle, np.inf)
    partner = np.where(gap_below < gap_above, low, np.where(gap_below > gap_above, high, middle))
    return middle / 2 + partner / 2


def _runs(rows: np.ndarray, length: int) -> np.ndarray:
    """View `[item, start, length]` of contiguous rows: `sliding_window_view` less its checks."""
    n_items, size = rows.shape
    shape = (n_items, size - length + 1, length)
    return np.ndarray(shape, rows.dtype, rows, strides=(*rows.strides, rows.itemsize))


def mean_squared_error(estimate: ArrayLike, truth: ArrayLike) -> np.ndarray:
    """Mean squared error of `estimate[..., time, state]`; +inf on overflow or NaN."""
    with np.errstate(all="ignore"):
        # C order fixes the order of summation, whatever the layout of the arguments.
        error = np.subtract(estimate, truth, dtype=float, order="C")
        mse = np.square(error).mean(axis=(-2, -1))
    return np.where(np.isnan(mse), np.inf, mse)


def band_coverage(lower: ArrayLike, upper: ArrayLike, truth: ArrayLike) -> np.ndarray:
    """Share of `truth[..., time, state]` inside the band, ends included."""
    inside = np.less_equal(lower, truth) & np.less_equal(truth, upper)
    return np.asarray(inside.mean(axis=(-2, -1)))


def sorted_eigenvalues(matrices: ArrayLike) -> np.ndarray:
    """Complex `eigenvalue[..., d]` of real `matrices[..., d, d]`, by falling real part.

    A conjugate pair is adjacent, with the positive imaginary part first. Real parts keep modes
    apart from draw to draw where moduli, all near one for light damping, would swap them. A matrix
    with an entry that is not finite gets NaN.
    """
    matrices = np.asarray(matrices, dtype=float)
    if matrices.ndim < 2 or matrices.shape[-1] != matrices.shape[-2]:
        raise ValueError(f"matrices must have shape (..., d, d), not {matrices.shape}")
    size = matrices.shape[-1]
    stack = matrices.reshape(-1, size, size)
    if size != 2:
        return _general_eigenvalues(stack).reshape(matrices.shape[:-1])
    eigenvalues = _quadratic_eigenvalues(stack)
    overflowed = ~(np.isfinite(eigenvalues[:, 0]) & np.isfinite(eigenvalues[:, 1]))
    if overflowed.any():
        eigenvalues[overflowed] = _general_eigenvalues(stack[overflowed])
    return eigenvalues.reshape(matrices.shape[:-1])


def _quadratic_eigenvalues(stack: np.ndarray) -> np.ndarray:
    """The 2 x 2 case in closed form, which saves a LAPACK call per draw."""
    a, b, c, d = stack.reshape(-1, 4).T
    eigenvalues = np.empty((len(stack), 2), dtype=complex)
    with np.errstate(all="ignore"):
        centre = (a + d) / 2
        discriminant = np.square((a - d) / 2) + b * c
        spread = np.sqrt(np.maximum(discriminant, 0))
        rotation = np.sqrt(np.maximum(-discriminant, 0))
        eigenvalues.real[:, 0], eigenvalues.real[:, 1] = centre + spread, centre - spread
        # Adding to +0 avoids -0, which would put a negative eigenvalue across the log's cut.
        eigenvalues.imag[:, 0], eigenvalues.imag[:, 1] = 0.0 + rotation, 0.0 - rotation
    return eigenvalues


def _general_eigenvalues(stack: np.ndarray) -> np.ndarray:
    eigenvalues = np.full(stack.shape[:-1], complex(np.nan, np.nan))
    finite = np.isfinite(stack).all(axis=(-2, -1))
    eigenvalues[finite] = np.linalg.eigvals(stack[finite])
    order = np.lexsort((-eigenvalues.imag, -np.abs(eigenvalues.imag), -eigenvalues.real))
    return np.take_along_axis(eigenvalues, order, axis=-1)


def continuous_eigenvalues(eigenvalues: ArrayLike, dt: ArrayLike) -> np.ndarray:
    """Growth rate + i angular frequency, log(eigenvalue) / dt, of a map that advances by `dt`."""
    with np.errstate(all="ignore"):
        logarithm = np.log(np.asarray(eigenvalues, dtype=complex))
        # Complex division would turn the -inf of a zero eigenvalue into NaN.
        rates = np.array(logarithm.real / np.asarray(dt), dtype=complex)
        rates.imag = logarithm.imag / np.asarray(dt)
    return rates
