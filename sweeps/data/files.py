"""Open a file by what it holds, whatever its name ends in."""

import datetime
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sweeps.data import names
from sweeps.data.arrays import cell_text, from_array, from_mapping, from_xarray
from sweeps.data.delimited import read_delimited
from sweeps.data.grid import COMMENT, SAMPLE_ROWS, is_value, table_from_grid
from sweeps.data.options import ReadOptions
from sweeps.data.table import MAX_BYTES, StoredNumber, Table, check_size, listing
from sweeps.errors import SweepError

MAX_UNPACKED_BYTES = 1_000_000_000


def read_file(path: Path, options: ReadOptions) -> Table:
    try:
        if path.stat().st_size > MAX_BYTES:
            raise SweepError(
                f"{path} is over the limit of {MAX_BYTES // 10**6} MB. "
                "Keep only the rows and columns that you want to fit."
            )
        with path.open("rb") as file:
            start = file.read(520)
    except OSError as error:
        raise SweepError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    if start.startswith(b"PK\x03\x04"):
        kind, reader = "Excel or NumPy", _read_archive
    elif start.startswith(b"\xd0\xcf\x11\xe0"):
        kind, reader = "Excel", _read_workbook
    elif start.startswith(b"\x93NUMPY"):
        kind, reader = "NumPy", _read_numpy
    elif start.startswith(b"MATLAB") and start[126:128] in (b"IM", b"MI"):
        kind, reader = "MATLAB", _read_matlab
    elif start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")):
        kind, reader = "NetCDF", _read_netcdf
    else:
        return read_delimited(path, options)
    try:
        return reader(path, options)
    except SweepError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise SweepError(
            f"Cannot read {path} as {kind} data ({str(error).strip()[:200]}). "
            "Save it again, with plain numbers and no password, or export it as CSV."
        ) from None


def _check_unpacked(path: Path, size: int) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise SweepError(
            f"{path} unpacks to over the limit of {MAX_UNPACKED_BYTES // 10**6:,} MB. "
            "Keep only the data that you want to fit."
        )


def _read_archive(path: Path, options: ReadOptions) -> Table:
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
    _check_unpacked(path, sum(member.file_size for member in members))
    is_numpy = all(member.filename.endswith(".npy") for member in members)
    return (_read_numpy if is_numpy else _read_workbook)(path, options)


def _read_numpy(path: Path, options: ReadOptions) -> Table:
    with path.open("rb") as file:
        try:
            loaded = np.load(file, allow_pickle=False)
            content = loaded if isinstance(loaded, np.ndarray) else dict(loaded)
        except ValueError as error:
            if "pickle" not in str(error):
                raise
            raise SweepError(
                f"{path} holds pickled objects, which could run code and are not loaded. "
                "Save plain arrays: numpy.savez(path, time=t, x=x)."
            ) from None
    if isinstance(content, dict):
        return from_mapping(str(path), content, options)
    return from_array(str(path), content)


def _sheet_cell(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(value, datetime.timedelta(minutes=1))
        return f"{minutes // 60}:{minutes % 60:02}:{seconds.total_seconds():09.6f}"
    text = cell_text(value)
    return StoredNumber(text.removesuffix(".0")) if isinstance(text, StoredNumber) else text


def _read_workbook(path: Path, options: ReadOptions) -> Table:
    from python_calamine import CalamineWorkbook

    with path.open("rb") as file:
        book = CalamineWorkbook.from_filelike(file)
    sheets = book.sheet_names
    if (asked := options.sheet) is not None:
        sheets = [name for name in sheets if name == asked] or [
            name
            for number, name in enumerate(sheets, 1)
            if names.fold(str(asked)) in (names.fold(name), str(number))
        ]
        if not sheets:
            raise SweepError(f"{path} has no --sheet {asked!r}, only {listing(book.sheet_names)}.")
    grids = {}
    for name in sheets:
        sheet = book.get_sheet_by_name(name)
        check_size(f"{path}, sheet {name}", sheet.height, sheet.width)
        rows = [[_sheet_cell(v) for v in row] for row in sheet.to_python(skip_empty_area=False)]
        if sum(any(map(is_value, row)) for row in rows[:SAMPLE_ROWS]) > 1:
            grids[name] = rows
    if not grids:
        raise SweepError(f"{path} has no rows of numbers in sheet {listing(sheets)}.")
    if len(grids) > 1:
        raise SweepError(f"{path} has numbers in sheets {listing(grids)}. Choose one: --sheet.")
    name, rows = grids.popitem()
    kept = [i for i, row in enumerate(rows) if any(row[1:]) or not COMMENT.match(row[0])]
    source = f"{path}, sheet {name}"
    table = table_from_grid(source, [rows[i] for i in kept], [i + 1 for i in kept], "row")
    if len(book.sheet_names) > 1:
        table.notes.append(f"Sheet: {name}.")
    return table


def _read_matlab(path: Path, options: ReadOptions) -> Table:
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):
        with h5py.File(path) as file:
            found = list(_matlab_hdf5(path, file))
    else:
        shapes = [shape for _, shape, _ in scipy.io.whosmat(path, appendmat=False) if shape]
        _check_unpacked(path, sum(8 * int(np.prod(shape)) for shape in shapes))
        found = list(_matlab_fields(scipy.io.loadmat(path, appendmat=False, simplify_cells=True)))
    variables = dict(found)
    if len(variables) < len(found):
        raise SweepError(f"{path} has structs with the same fields. Save one recording per file.")
    if not any(np.size(value) > 1 for value in variables.values()):
        raise SweepError(
            f"{path} holds no numeric vector or matrix. Tables, cell arrays and objects cannot "
            "be read: save plain arrays, or use writetable."
        )
    return from_mapping(str(path), variables, options)


def _matlab_fields(struct: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """Arrays by name, out of any structs; None for whatever else is there."""
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _matlab_fields(value)
        elif not name.startswith("__"):
            plain = isinstance(value, np.ndarray) and value.dtype.kind in "fiubcU"
            yield name, value if plain else None


def _matlab_hdf5(path: Path, group: Any) -> Iterator[tuple[str, Any]]:
    for name, item in group.items():
        kind = item.attrs.get("MATLAB_class", b"double")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        numeric = kind.startswith(("double", "single", "int", "uint", "logical"))
        if kind == "struct":
            yield from _matlab_hdf5(path, item)
        elif numeric and hasattr(item, "shape") and "MATLAB_empty" not in item.attrs:
            _check_unpacked(path, item.nbytes)
            yield name, item[()].T  # MATLAB stores columns first
        elif not name.startswith("#"):
            yield name, None


def _read_netcdf(path: Path, options: ReadOptions) -> Table:
    with path.open("rb") as file:
        engine = "scipy" if file.read(3) == b"CDF" else "h5netcdf"
    with xr.open_dataset(path, engine=engine, decode_times=False, decode_timedelta=False) as raw:
        try:
            coder = xr.coders.CFDatetimeCoder(use_cftime=False)
            dataset = xr.decode_cf(raw, decode_times=coder, decode_timedelta=False)
        except (ValueError, OverflowError):  # a model calendar: its numbers serve as they are
            dataset = raw
        return from_xarray(str(path), dataset, options)
