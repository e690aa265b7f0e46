"""Fill `log10_mse_ratio` from the stored errors."""

import numpy as np
import xarray as xr
import zarr

from sweeps import experiment
from sweeps.aggregate import log10_ratios
from sweeps.store.format import DONE, RATIO, STATUS, array_at
from sweeps.study.schema import Study


def write_ratios(root: zarr.Group, study: Study) -> None:
    """Go cell by cell, so that memory does not grow with the grid."""
    if not experiment.baseline_methods(study):
        return
    status, mse, stored = (array_at(root, path) for path in (STATUS, "mse", RATIO))
    methods, baselines, windows = (
        np.asarray(array_at(root, dim)[:]).tolist() for dim in ("method", "baseline", "window")
    )
    ratios = np.full(stored.shape, np.nan)
    for index in np.ndindex(status.shape[:-1]):
        done = xr.DataArray(np.asarray(status[index]) == DONE, dims="realization")
        if done.any():
            errors = xr.DataArray(
                mse[index],
                dims=("realization", "method", "window"),
                coords={"method": methods, "window": windows},
            )
            cell = log10_ratios(errors, done, methods, baselines)
            ratios[index] = cell.transpose("method", "baseline", "window").values
    if not np.array_equal(ratios, np.asarray(stored[...]), equal_nan=True):
        stored[...] = ratios
