"""Fill `log10_mse_ratio` from the stored errors."""

from collections.abc import Iterable

import numpy as np
import xarray as xr
import zarr

from sweeps.aggregate import log10_ratios
from sweeps.store.format import DONE, RATIO, STATUS, array_at


def write_ratios(root: zarr.Group, cells: Iterable[tuple[int, ...]]) -> None:
    """Bring the cells at these positions up to date, one by one so that memory stays small."""
    if RATIO not in root:
        return
    status, mse, stored = (array_at(root, path) for path in (STATUS, "mse", RATIO))
    methods, baselines, windows = (
        np.asarray(array_at(root, dim)[:]).tolist() for dim in ("method", "baseline", "window")
    )
    before = np.asarray(stored[...])
    ratios = before.copy()
    for index in cells:
        done = xr.DataArray(np.asarray(status[index]) == DONE, dims="realization")
        ratios[index] = np.nan
        if done.any():
            errors = xr.DataArray(
                mse[index],
                dims=("realization", "method", "window"),
                coords={"method": methods, "window": windows},
            )
            cell = log10_ratios(errors, done, methods, baselines)
            ratios[index] = cell.transpose("method", "baseline", "window").values
    if not np.array_equal(ratios, before, equal_nan=True):
        stored[...] = ratios
