"""Make a study's store, or check that an existing one belongs to the same study.

Only the process that starts a run calls this; workers never touch metadata.
"""

import json
import uuid
import warnings
from collections.abc import Mapping, Sequence
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from sweeps import experiment
from sweeps.errors import SweepError
from sweeps.store.format import (
    ERROR,
    FORMAT,
    FORMAT_VERSION,
    RATIO,
    STATUS,
    Location,
    is_laid_out,
    is_vacant,
    open_root,
    storage,
    stored_study,
)
from sweeps.store.plan import StorePlan
from sweeps.study.axes import flatten
from sweeps.study.schema import Study

PACKAGES = ("sysid-sweeps", "numpy", "scipy", "llvmlite", "dask", "distributed", "xarray", "zarr")
FREE_TO_CHANGE = ("name", "description", "output.block_size", "output.close_ups")
FILL_VALUES = {"f": np.nan, "c": complex(np.nan, np.nan), "i": -1, "u": 0, "b": False, "U": ""}


def existing_store(location: Location, study: Study) -> zarr.Group | None:
    """The store that this study would continue, if any. Writes nothing; refuses any other."""
    if is_vacant(location):
        return None
    root = open_root(location)
    if not is_laid_out(root):
        return None
    if changes := _differences(stored_study(root), study):
        raise SweepError(
            f"{location} holds a different study, and was left as it is:\n  "
            + "\n  ".join(changes)
            + "\nUse the stored settings to continue it, or choose another store."
        )
    return root


def prepare_store(location: Location, study: Study, plan: StorePlan) -> zarr.Group:
    """Open the study's store for writing, making it if need be."""
    if existing_store(location, study) is None:
        _create(location, study, plan)
    return open_root(location, read_only=False)


def _differences(stored: Study, asked: Study) -> list[str]:
    def show(value: Any) -> str:
        return "not set" if value is None else json.dumps(value, ensure_ascii=False)

    old, new = flatten(stored.model_dump()), flatten(asked.model_dump())
    return [
        f"{key}: stored {show(old.get(key))}, now {show(new.get(key))}"
        for key in old | new
        if key not in FREE_TO_CHANGE and old.get(key) != new.get(key)
    ]


def _create(location: Location, study: Study, plan: StorePlan) -> None:
    store = storage(location, read_only=False)
    # The mark comes first, so that the next run knows a half-made store for one of ours.
    root = zarr.open_group(
        store, mode="a", zarr_format=3, use_consolidated=False, attributes=_mark()
    )
    for leftover in list(root):
        del root[leftover]
    root.attrs.update({"study": study.model_dump(mode="json"), "versions": _versions()})

    grid = tuple(study.axes)
    baselines = experiment.baseline_methods(study)
    labels = study.axes | plan.labels
    labels |= {"realization": list(range(study.grid.realizations)), "baseline": baselines}
    block = dict.fromkeys(grid, 1) | {"realization": plan.block_size}
    each = (*grid, "realization")
    arrays: dict[str, tuple[tuple[str, ...], Any, str]] = {
        path: ((*each, *variable.dims), variable.dtype, variable.description)
        for path, variable in plan.variables.items()
    }
    arrays[STATUS] = (each, "uint8", "0 pending, 1 done, 2 failed")
    arrays[ERROR] = (each, str, "What a failed realization raised")
    if baselines:
        arrays[RATIO] = (
            (*grid, "method", "baseline", "window"),
            "float64",
            "log10 of method over baseline mean MSE, each without its largest value",
        )

    group_dims: dict[str, dict[str, None]] = {}
    for path, (dims, dtype, description) in arrays.items():
        chunks = block if "realization" in dims else {}
        _create_array(root, path, dims, dtype, labels, chunks).attrs["description"] = description
        group_dims.setdefault(path.rpartition("/")[0], {}).update(dict.fromkeys(dims))
    # Each group has its own labels, so that it also opens alone.
    for group, used in group_dims.items():
        for dim in used:
            values = np.asarray(labels[dim])
            dtype = str if values.dtype.kind == "U" else values.dtype
            _create_array(root, f"{group}/{dim}".lstrip("/"), (dim,), dtype, labels, {})[:] = values
    _publish(root)


def _create_array(
    root: zarr.Group,
    path: str,
    dims: tuple[str, ...],
    dtype: Any,
    labels: Mapping[str, Sequence[Any]],
    chunks: Mapping[str, int],
) -> zarr.Array:
    return root.create_array(
        path,
        shape=tuple(len(labels[dim]) for dim in dims),
        chunks=tuple(chunks.get(dim, max(1, len(labels[dim]))) for dim in dims),
        dtype=dtype,
        fill_value=FILL_VALUES[np.dtype(dtype).kind],
        # Chains barely compress; LZ4 removes padding and repeats at almost no cost.
        compressors=[BloscCodec(cname="lz4", clevel=1, shuffle="shuffle"), Crc32cCodec()],
        # A flat folder per array: nested keys would cost several folders per chunk.
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=dims,
        overwrite=True,
    )


def _publish(root: zarr.Group) -> None:
    """Consolidate, for plain xarray, and declare the store ready. Repeat after any resize."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Consolidated metadata is currently not part")
        zarr.consolidate_metadata(root.store)
        zarr.open_group(root.store, mode="r+").attrs["laid_out"] = True


def _mark() -> dict[str, Any]:
    return {"format": FORMAT, "format_version": FORMAT_VERSION, "store_id": uuid.uuid4().hex}


def _versions() -> dict[str, str]:
    found = {}
    for package in PACKAGES:
        try:
            found[package] = version(package)
        except PackageNotFoundError:
            continue
    return found
