"""Aggregates of the errors over realizations, and comparisons between methods.

`mse` has the dimensions (grid axes..., realization, method, window), and `done` (grid axes...,
realization) says which realizations are finished. Only those count; a cell with none gives NaN.
An infinite error is a result and counts like any other.
"""

from collections.abc import Callable, Iterable, Sequence

import numpy as np
import xarray as xr

from sweeps.errors import SweepError

_VALUES_PER_PASS = 100_000  # keeps the resamples within the processor's cache


def _mean(errors: np.ndarray) -> np.ndarray:
    return (errors / errors.shape[-1]).sum(axis=-1)  # dividing first cannot overflow


def _mean_without_largest(errors: np.ndarray) -> np.ndarray:
    count = errors.shape[-1]
    if count == 1:
        return errors[..., 0]
    # Subtracting the largest from the total instead would lose the rest to rounding.
    shares = errors / (count - 1)
    np.put_along_axis(shares, errors.argmax(axis=-1, keepdims=True), 0, axis=-1)
    return shares.sum(axis=-1)


def _median(errors: np.ndarray) -> np.ndarray:
    ordered, count = np.sort(errors, axis=-1), errors.shape[-1]
    return ordered[..., (count - 1) // 2] / 2 + ordered[..., count // 2] / 2


_Reducer = Callable[[np.ndarray], np.ndarray]
_REDUCERS: dict[str, _Reducer] = {"paper": _mean_without_largest, "mean": _mean, "median": _median}

AGGREGATES = {"paper": "mean without the largest", "mean": "mean", "median": "median"}
"""The aggregates over realizations, each with its meaning in words."""


def check_aggregate(aggregate: str) -> None:
    """Raise `SweepError` unless `aggregate` is one of `AGGREGATES`."""
    if aggregate not in AGGREGATES:
        raise SweepError(f"Unknown aggregate {aggregate!r}. Use one of: {', '.join(AGGREGATES)}.")


def split_methods(names: Iterable[str]) -> tuple[list[str], list[str]]:
    """The Bayesian methods among `names`, and the baselines."""
    names = [str(name) for name in names]
    bayesian = [name for name in names if name.startswith("bayes_")]
    return bayesian, [name for name in names if name not in bayesian]


def comparisons(names: Iterable[str]) -> tuple[list[str], list[str]]:
    """The methods to compare and their baselines: the Bayesian ones against the others.

    If the methods are all of one kind, the first is the baseline for the rest.
    """
    methods, baselines = split_methods(names)
    if methods and baselines:
        return methods, baselines
    alike = methods + baselines
    return alike[1:], alike[:1]


def aggregate_mse(mse: xr.DataArray, done: xr.DataArray, aggregate: str = "paper") -> xr.DataArray:
    """Each method's error over the finished realizations: (grid axes..., method, window).

    "paper" is the mean without each method's single largest error (a lone one is kept).
    """
    check_aggregate(aggregate)
    layout = {dim: mse[dim].values for dim in ("method", "window")}
    return _per_cell(mse, done, _REDUCERS[aggregate], layout).rename("mse")


def log10_ratios(
    mse: xr.DataArray,
    done: xr.DataArray,
    methods: Sequence[str],
    baselines: Sequence[str],
    aggregate: str = "paper",
) -> xr.DataArray:
    """log10 of aggregate error, method over baseline: (grid axes..., method, baseline, window).

    Below zero the method wins. The ratio is NaN where both errors are infinite, or both zero.
    """
    check_aggregate(aggregate)

    def ratio(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        return _log10_ratio(ours, theirs, _REDUCERS[aggregate])

    return _compare(mse, done, methods, baselines, ratio).rename("log10_mse_ratio")


def bootstrap_interval(
    mse: xr.DataArray,
    done: xr.DataArray,
    methods: Sequence[str],
    baselines: Sequence[str],
    aggregate: str = "paper",
    *,
    level: float = 0.95,
    resamples: int = 1000,
    seed: int = 0,
) -> xr.DataArray:
    """Percentile interval of `log10_ratios`, with a last dimension `bound` (lower, upper).

    Realizations are resampled with all their methods together, since the methods saw the same
    data. A cell's interval depends on its own errors and the seed alone. A resample whose ratio is
    undefined widens both ends, and a single realization gives (-inf, inf).
    """
    check_aggregate(aggregate)
    if not 0 < level < 1 or resamples < 1:
        raise SweepError("A bootstrap needs a level between 0 and 1 and at least one resample.")
    outside = int(round(resamples * (1 - level) / 2, 9))

    def interval(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        count = ours.shape[-1]
        if count == 1:
            return np.array([-np.inf, np.inf])
        rng = np.random.default_rng(seed)
        step = max(_VALUES_PER_PASS // max(ours.size + theirs.size, 1), 1)
        passes = []
        for start in range(0, resamples, step):
            picks = rng.integers(count, size=(min(step, resamples - start), count))
            resampled = ours.take(picks, axis=-1), theirs.take(picks, axis=-1)
            passes.append(_log10_ratio(*resampled, _REDUCERS[aggregate]))
        ratios = np.concatenate(passes, axis=-1)
        lower = np.sort(np.fmax(ratios, -np.inf))[..., outside]
        upper = np.sort(np.fmin(ratios, np.inf))[..., -1 - outside]
        return np.stack([lower, upper], axis=-1)

    bounds = _compare(mse, done, methods, baselines, interval, bound=["lower", "upper"])
    return bounds.rename("log10_mse_ratio_interval")


def win_rate(
    mse: xr.DataArray, done: xr.DataArray, methods: Sequence[str], baselines: Sequence[str]
) -> xr.DataArray:
    """Share of realizations where the method's error is below the baseline's; a tie is half."""

    def share(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
        return ((ours < theirs) + (ours == theirs) / 2).mean(axis=-1)

    return _compare(mse, done, methods, baselines, share).rename("win_rate")


def _log10_ratio(ours: np.ndarray, theirs: np.ndarray, reduce: _Reducer) -> np.ndarray:
    return np.log10(reduce(ours)) - np.log10(reduce(theirs))


def _compare(
    mse: xr.DataArray,
    done: xr.DataArray,
    methods: Sequence[str],
    baselines: Sequence[str],
    statistic: Callable[[np.ndarray, np.ndarray], np.ndarray],
    **further_dims: Sequence[str],
) -> xr.DataArray:
    """Apply `statistic` to errors that broadcast to [method, baseline, window, realization]."""
    names = [str(name) for name in mse["method"].values]
    for name in (*methods, *baselines):
        if name not in names:
            raise SweepError(f"This sweep has no method {name!r}. It has: {', '.join(names)}.")
    ours, theirs = ([names.index(name) for name in side] for side in (methods, baselines))
    labels = {"method": methods, "baseline": baselines, "window": mse["window"].values}
    layout = {dim: np.array(list(each), dtype=str) for dim, each in (labels | further_dims).items()}
    return _per_cell(mse, done, lambda e: statistic(e[ours][:, None], e[theirs][None]), layout)


def _per_cell(
    mse: xr.DataArray, done: xr.DataArray, statistic: _Reducer, layout: dict[str, np.ndarray]
) -> xr.DataArray:
    """Apply `statistic` to each cell's finished `errors[method, window, realization]`."""
    grid = [dim for dim in mse.dims if dim not in ("realization", "method", "window")]
    errors = mse.transpose(*grid, "method", "window", "realization").values
    finished = np.asarray(done.transpose(*grid, "realization").values, dtype=bool)
    result = np.full((*finished.shape[:-1], *map(len, layout.values())), np.nan)
    with np.errstate(all="ignore"):
        for cell in np.ndindex(finished.shape[:-1]):
            if finished[cell].any():
                kept = errors[cell].compress(finished[cell], axis=-1)
                result[cell] = statistic(np.where(np.isnan(kept), np.inf, kept))
    coords = {dim: mse[dim].values for dim in grid if dim in mse.coords} | layout
    return xr.DataArray(result, dims=(*grid, *layout), coords=coords)
