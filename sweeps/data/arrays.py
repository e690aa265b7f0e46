"""Tables from arrays, mappings, DataFrames and xarray objects."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sweeps.data import names
from sweeps.data.options import ReadOptions
from sweeps.data.table import Column, StoredNumber, Table, blank_cells, check_size, listing
from sweeps.errors import SweepError


def cell_text(value: Any) -> str:
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float | int | np.floating | np.integer | np.bool_):
        return StoredNumber(repr(float(value)) if abs(float(value)) < 2**53 else value)
    if isinstance(value, bytes):
        return value.decode(errors="replace").strip()
    return "" if value is None else str(value)


def _cells(source: str, values: np.ndarray) -> np.ndarray:
    if values.dtype.kind == "c":
        raise SweepError(f"{source} holds complex numbers. Give each part its own column.")
    if values.dtype.kind in "fiub":
        return np.ma.filled(values.astype(float), np.nan)
    if values.dtype.kind in "mM":
        return np.asarray(values)
    return np.array([cell_text(value) for value in values], dtype=object)


def _table(source: str, columns: list[tuple[str, np.ndarray]]) -> Table:
    rows = len(columns[0][1]) if columns else 0
    if not rows:
        raise SweepError(f"{source} has no rows of numbers.")
    check_size(source, rows, len(columns))
    made = [Column(name, i, _cells(source, cells)) for i, (name, cells) in enumerate(columns, 1)]
    return Table(source, made, np.arange(1, rows + 1))


def _as_array(source: str, values: Any) -> np.ndarray:
    try:
        return values if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
    except ValueError:
        raise SweepError(f"{source} has rows of different lengths. Fill them with NaN.") from None


def from_array(source: str, values: Any) -> Table:
    array = _as_array(source, values)
    if array.dtype.names:
        return _table(source, [(name, array[name].ravel()) for name in array.dtype.names])
    if array.ndim not in (1, 2) or (array.ndim == 2 and array.shape[1] > max(len(array), 20)):
        raise SweepError(
            f"{source} has shape {array.shape}, but one row per time and one column per channel "
            "are needed. Transpose it, or give each recording separately."
        )
    return _table(source, [("", cells) for cells in (array.T if array.ndim == 2 else [array])])


def from_mapping(source: str, mapping: Mapping[Any, Any], options: ReadOptions) -> Table:
    """Variables side by side. A matrix y gives the columns y1, y2 and so on."""
    every = {str(name): _as_array(source, value).squeeze() for name, value in mapping.items()}
    arrays = {name: array for name, array in every.items() if array.ndim in (1, 2) and array.size}
    if not arrays:
        raise SweepError(f"{source} holds no vector or matrix of numbers.")
    clocks = [name for name in arrays if options.time and names.same(name, options.time)]
    clocks = clocks or [n for n in arrays if names.is_time(n) or names.timed_channel(n)]
    lengths = {max(arrays[name].shape) for name in clocks}
    lengths = lengths or {max(max(array.shape) for array in arrays.values())}
    for name, array in arrays.items():
        # A short vector is a parameter, but a long one is a channel that does not line up.
        if lengths.isdisjoint(array.shape) and 2 * max(array.shape) > min(lengths):
            if options.outputs and not any(names.same(name, asked) for asked in options.outputs):
                continue
            raise SweepError(
                f"{source}: {name} has {max(array.shape)} entries, but others have "
                f"{max(lengths)}. Fill it with NaN, add its times as time_{name}, "
                "or choose other variables with --output."
            )
    arrays = {name: a for name, a in arrays.items() if not lengths.isdisjoint(a.shape)}
    only = next(iter(arrays.values()))
    if len(arrays) == 1 and only.ndim == 2:
        table = from_array(source, only)
    else:
        table = _side_by_side(source, arrays, lengths)
    if ignored := [name for name in every if name not in arrays]:
        table.notes.append(f"Ignored, as they have no entry per time: {listing(ignored)}.")
    return table


def _side_by_side(source: str, arrays: dict[str, np.ndarray], lengths: set[int]) -> Table:
    rows = max(lengths)
    columns: list[Column] = []
    for name, array in arrays.items():
        matrix = array if len(array) in lengths else array.T
        matrix = matrix.reshape(len(matrix), -1)
        check_size(source, rows, len(columns) + matrix.shape[1])
        for index, values in enumerate(matrix.T, 1):
            cells = _cells(source, values)
            cells = np.concatenate([cells, blank_cells(cells.dtype, rows - len(cells))])
            column = Column(name, len(columns) + 1, cells)
            if array.ndim == 2:
                column = replace(column, name=f"{name}{index}", variable=name)
            columns.append(column)
    return Table(source, columns, np.arange(1, rows + 1))


def _series_values(series: pd.Series) -> np.ndarray:
    if isinstance(series.dtype, pd.PeriodDtype):
        return series.dt.to_timestamp().to_numpy()
    if isinstance(series.dtype, pd.DatetimeTZDtype):
        local = series.dt.tz_localize(None)
        whole_days = (local.dropna() == local.dropna().dt.normalize()).all()
        return (local if whole_days else series.dt.tz_convert(None)).to_numpy()
    return series.to_numpy()


def from_frame(source: str, frame: pd.DataFrame) -> Table:
    numbered = list(frame.columns) == list(range(frame.shape[1]))
    columns = [
        ("" if numbered else _joined(name), _series_values(series))
        for name, series in frame.items()
    ]
    timed = any(names.is_time(name) for name, _ in columns)
    for level, name in enumerate(frame.index.names):
        values = _series_values(pd.Series(frame.index.get_level_values(level)))
        if name is not None and name not in frame.columns:
            columns.append((str(name), values))
        elif name is None and level < frame.index.nlevels - 1:  # the keys of pandas.concat
            columns.append(("run", values))
        elif name is None and values.dtype.kind in "fmM" and not timed:
            columns.append(("time", values))
    return _table(source, columns)


def _joined(name: Any) -> str:
    return " ".join(map(str, name if isinstance(name, tuple) else [name])).strip()


def from_xarray(source: str, data: xr.Dataset | xr.DataArray, options: ReadOptions) -> Table:
    """Time and run dimensions give the rows, and any other dimension gives channels."""
    dataset = data.to_dataset(name=data.name or "y") if isinstance(data, xr.DataArray) else data
    time = _time_dimension(source, dataset, options)
    along = [
        dim
        for dim in dataset.dims
        if dim != time
        and (names.same(str(dim), options.run or "") or names.RUN.fullmatch(names.key(str(dim))))
    ]
    sizes = {dim: dataset.sizes[dim] for dim in (*along, time)}
    variables = {dim: dataset[dim].variable for dim in along}
    ignored = []
    for name, variable in dataset.variables.items():
        asked = options.run and names.same(str(name), options.run)
        if (time in variable.dims or asked) and not str(name).endswith(("_bnds", "_bounds")):
            variables[name] = variable
        elif name in dataset.data_vars:
            ignored.append(name)
    columns: list[tuple[str, np.ndarray]] = []
    for name, variable in variables.items():
        others = {dim: size for dim, size in variable.sizes.items() if dim not in sizes}
        rows, count = int(np.prod([*sizes.values()])), int(np.prod([*others.values()]))
        check_size(source, rows, len(columns) + count)
        spread = variable.set_dims(sizes | others).transpose(*sizes, *others)
        matrix = spread.values.reshape(rows, count)
        unit = str(variable.attrs.get("units", "")).partition(" since ")[0]
        for place, values in zip(np.ndindex(*others.values()), matrix.T, strict=True):
            tags = [dataset[dim].values[i] for dim, i in zip(others, place, strict=True)]
            alone = len(dataset.data_vars) == 1 and all(isinstance(tag, str) for tag in tags)
            parts = [name] if count == 1 else tags if alone else [name, *tags]
            label = "_".join(map(str, parts))
            columns.append((f"{label} ({unit})" if unit and unit != "1" else label, values))
    table = _table(source, columns)
    if ignored:
        table.notes.append(f"Ignored, as they have no entry per time: {listing(ignored)}.")
    return table


def _time_dimension(source: str, dataset: xr.Dataset, options: ReadOptions) -> Any:
    for name in (*dataset.dims, *dataset.variables):
        dated = dataset[name].dtype.kind in "mM"
        usual = names.is_time(str(name)) or dated
        if (names.same(str(name), options.time) if options.time else usual) and dataset[name].ndim:
            return dataset[name].dims[-1]
    if len(dataset.dims) == 1 or (dataset.dims and options.dt):
        return max(dataset.dims, key=dataset.sizes.__getitem__)
    raise SweepError(
        f"{source}: cannot tell which dimension is time. "
        f"Give --time with one of: {listing(dataset.dims)}."
    )
