"""Stores written by released versions must open whole, and a sweep's must extend."""

import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import sweeps


@pytest.fixture
def stores(tmp_path):
    with zipfile.ZipFile(Path(__file__).parent / "data/stores-0.1.0.zip") as archive:
        archive.extractall(tmp_path)
    return tmp_path


def test_a_sweep_of_format_1_opens_and_extends(stores, client):
    before = sweeps.open(stores / "sweep.zarr")
    assert before.status().done == 6
    kept = {path: before[path].load() for path in before.variables if path != "log10_mse_ratio"}
    assert np.isfinite(kept["posterior/theta"]).all()
    assert xr.open_zarr(stores / "sweep.zarr")["mse"].shape == (2, 1, 3, 7, 2)

    wider = {"grid.n": [8, 9, 10, 12], "grid.realizations": 5}
    after = sweeps.run(before.study, stores / "sweep.zarr", wider, client=client, quiet=True)
    assert after.status().done == 20
    assert np.isfinite(after["mse"]).all()
    for path, old in kept.items():
        np.testing.assert_array_equal(after[path].sel({d: old[d] for d in old.dims}), old, path)
    assert sweeps.plot(stores / "sweep.zarr", stores / "figures", cells=["n=8,sigma=0.05"])


def test_a_fit_of_format_1_opens(stores):
    fit = sweeps.open(stores / "fit.zarr")
    assert fit.modes[0]["period"] == pytest.approx(2 * np.pi, rel=0.01)
    assert fit.held_out.shape == (6, 2)
    assert fit["smoothed/x"].shape == (3, 30, 2)
