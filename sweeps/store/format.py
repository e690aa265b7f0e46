"""What marks a sweep's store, and the one place that turns a location into Zarr storage."""

import os
from pathlib import Path

import zarr
from pydantic import ValidationError
from zarr.abc.store import Store

from sweeps.errors import SweepError
from sweeps.study.schema import Study

FORMAT = "sysid-sweeps"
FORMAT_VERSION = 1
PENDING, DONE, FAILED = 0, 1, 2

STATUS = "status"
RATIO = "log10_mse_ratio"
ERROR = "failures/error"

Location = str | os.PathLike[str]


def _folder(location: Location) -> Path:
    if "://" in str(location) or not str(location):
        raise SweepError(f"The store must be the path of a folder, not {str(location)!r}.")
    return Path(location).expanduser().absolute()


def storage(location: Location, *, read_only: bool) -> Store:
    return zarr.storage.LocalStore(_folder(location), read_only=read_only)


def is_vacant(location: Location) -> bool:
    """Whether a store can be made here without touching anything that exists."""
    folder = _folder(location)
    return not os.path.lexists(folder) or (folder.is_dir() and not any(folder.iterdir()))


def open_root(location: Location, *, read_only: bool = True) -> zarr.Group:
    """Open a sweep's root group, refusing anything else."""
    if is_vacant(location):
        raise SweepError(f"There is no store at {location}. Check the path, or run a study first.")
    foreign = SweepError(
        f"{location} is not a sweep's store, and was left as it is. Choose another path."
    )
    try:
        # Consolidated metadata is for other readers: it can lag behind the arrays.
        root = zarr.open_group(storage(location, read_only=True), mode="r", use_consolidated=False)
    except PermissionError:
        raise
    except (OSError, ValueError, TypeError, KeyError, AttributeError):
        raise foreign from None
    if root.attrs.get("format") != FORMAT:
        raise foreign
    if (version := root.attrs.get("format_version")) != FORMAT_VERSION:
        raise SweepError(
            f"{location} has store format {version}, and this sysid-sweeps knows format "
            f"{FORMAT_VERSION}. Upgrade sysid-sweeps to use it."
        )
    if read_only:
        return root
    return zarr.open_group(storage(location, read_only=False), mode="r+", use_consolidated=False)


def is_laid_out(root: zarr.Group) -> bool:
    """False until every array exists. No result is written before then."""
    return root.attrs.get("laid_out") is True


def stored_study(root: zarr.Group) -> Study:
    try:
        return Study.model_validate(root.attrs.get("study"))
    except ValidationError:
        raise SweepError(
            "The study recorded in this store cannot be read. Use the version of sysid-sweeps "
            f"that wrote it ({root.attrs.get('versions')})."
        ) from None


def array_at(root: zarr.Group, path: str) -> zarr.Array:
    array = root.get(path)
    if not isinstance(array, zarr.Array):
        raise SweepError(f"The store has lost its array {path}. Run the study into a new store.")
    return array
