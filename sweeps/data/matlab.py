"""MATLAB files: their plain arrays, also from inside structs."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from sweeps.data import names
from sweeps.data.arrays import from_mapping
from sweeps.data.options import ReadOptions
from sweeps.data.table import Table, check_unpacked, listing
from sweeps.errors import SweepError

_UNREADABLE = object()
_ADVICE = (
    "Tables, cell arrays, struct arrays and objects cannot be read: "
    "save plain arrays, or export a CSV file with writetable or writecell."
)

Variables = Iterator[tuple[str, Any]]
"""Each name with its array, with None for a scalar or a text, or with `_UNREADABLE`."""


def read_matlab(path: Path, options: ReadOptions) -> Table:
    import h5py

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            found = list(_version_73(path, file))
    else:
        found = list(_version_5(path))
    unread = [name for name, value in found if value is _UNREADABLE]
    plain = [(name, value) for name, value in found if value is not _UNREADABLE]
    variables = dict(plain)
    if len(variables) < len(plain):
        raise SweepError(f"{path} has structs with the same fields. Save one recording per file.")
    arrays = [name for name, value in plain if np.size(value) > 1]
    flagged = (options.time, options.run, *(options.inputs or ()), *(options.outputs or ()))
    asked = [name for name in unread if name in flagged and name not in variables]
    if asked or (unread and all(map(names.is_time, arrays))):
        raise SweepError(f"{path}: found no plain array in {listing(asked or unread)}. {_ADVICE}")
    table = from_mapping(str(path), variables, options)
    if unread:
        table.notes.append(f"Not read: {listing(unread)}. {_ADVICE}")
    return table


def _version_5(path: Path) -> Variables:
    from scipy.io import matlab

    # One variable at a time: SciPy calls every table, string and datetime "None", so that in a
    # whole file they replace one another, and it fails to list a file that holds one.
    with path.open("rb") as file:
        parts = [(name, part) for name, part in matlab.varmats_from_mat(file) if name]
    size = 0
    for name, part in parts:
        with suppress(TypeError):
            size += sum(8 * int(np.prod(shape)) for _, shape, _ in matlab.whosmat(part))
        check_unpacked(path, size)
        value = matlab.loadmat(part, simplify_cells=True)[name]
        if name == "None" and isinstance(value, matlab.MatlabOpaque):
            name = value["s0"].item().decode()
        yield from _fields({name: value})


def _fields(struct: dict[str, Any]) -> Variables:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _fields(value)
        elif isinstance(value, np.ndarray) and value.dtype.kind in "fiubcU":
            yield name, value
        else:
            yield name, None if np.isscalar(value) else _UNREADABLE


def _version_73(path: Path, group: Any) -> Variables:
    for name, item in group.items():
        kind = item.attrs.get("MATLAB_class", b"double")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        numeric = kind.startswith(("double", "single", "int", "uint", "logical"))
        if kind == "struct" and hasattr(item, "items"):
            yield from _version_73(path, item)
        elif kind == "char" or "MATLAB_empty" in item.attrs:
            yield name, None
        # The fields of a struct array have no class, and hold references.
        elif numeric and hasattr(item, "shape") and item.dtype.kind != "O":
            check_unpacked(path, item.nbytes)
            yield name, item[()].T  # MATLAB stores columns first
        elif not name.startswith("#"):
            yield name, _UNREADABLE
