"""The direct reader against Zarr's own."""

import pickle
import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import sweeps


@pytest.fixture(scope="module")
def trees(tiny_store):
    return sweeps.open(tiny_store).tree, xr.open_datatree(tiny_store, engine="zarr").load()


def parts(size):
    position = st.integers(-size, size - 1)
    # xarray itself fails on an empty backward slice of anything lazy.
    slices = st.slices(size).filter(lambda part: (part.step or 1) > 0 or range(size)[part])
    return position | slices | st.lists(position, min_size=1, max_size=4)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(n=parts(2), sigma=parts(2), realization=parts(5))
def test_any_selection_gives_what_zarr_gives(trees, **selection):
    for path in ("status", "converged", "mse", "observed_data/y"):
        ours, theirs = (tree[path].isel(selection) for tree in trees)
        np.testing.assert_array_equal(ours.values, theirs.values, strict=True)


def test_errors_are_read_without_zarr_and_when_asked_for(tiny_store, tmp_path, monkeypatch):
    store = shutil.copytree(tiny_store, tmp_path / "s.zarr")
    mse = pickle.loads(pickle.dumps(sweeps.open(store)["mse"]))
    zarr.open_array(store / "mse", mode="r+")[0, 0] = 7
    (store / "mse/c.0.0.1.0.0").unlink()
    monkeypatch.setattr(zarr.storage.LocalStore, "get", None)
    np.testing.assert_array_equal(mse[0, 0, :, 0, 0], [7, 7, 7, np.nan, np.nan])


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-5], lambda b: b[:-5] + b"12345"])
def test_a_damaged_chunk_is_named(tiny_store, tmp_path, damage):
    chunk = shutil.copytree(tiny_store, tmp_path / "s.zarr") / "status/c.1.0.0"
    chunk.write_bytes(damage(chunk.read_bytes()))
    with pytest.raises(sweeps.SweepError, match=r"c\.1\.0\.0 is damaged"):
        sweeps.status(tmp_path / "s.zarr")
