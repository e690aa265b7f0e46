"""Blocks: the realizations of one cell that share their chunks, and so have a single writer."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr

from sweeps import experiment
from sweeps.errors import SweepError
from sweeps.store.format import DONE, ERROR, FAILED, PENDING, STATUS, array_at
from sweeps.store.plan import StorePlan, cells
from sweeps.study.schema import Cell, Study

Selection = slice | np.ndarray


@dataclass(frozen=True)
class Block:
    cell: Cell
    index: tuple[int, ...]
    """The cell's position on the stored axes."""
    realizations: tuple[int, ...]
    """Those still to compute, all within one chunk."""
    positions: dict[str, Selection]
    """Where the cell's labels lie among the store's, for each dimension after `realization`."""


@dataclass(frozen=True)
class BlockResult:
    done: list[int]
    values: dict[str, np.ndarray]
    """By store path, with a row for each of `done`."""
    errors: dict[int, str]


def stored_axes(root: zarr.Group, study: Study) -> dict[str, list[Any]]:
    """The grid axes in the store's own order, which need not be sorted."""
    return {axis: np.asarray(array_at(root, axis)[:]).tolist() for axis in study.axes}


def missing_blocks(
    root: zarr.Group, study: Study, plan: StorePlan, *, retry_failed: bool = False
) -> Iterator[Block]:
    """The blocks with work left, found one cell at a time as they are asked for."""
    status = array_at(root, STATUS)
    block_size = status.chunks[-1]
    places = _label_places(root, plan)
    for index, cell in cells(stored_axes(root, study)):
        missing = is_missing(np.asarray(status[index]), retry_failed=retry_failed)
        if not missing.any():
            continue
        positions = {
            dim: _selection([places[dim][label] for label in labels])
            for dim, labels in experiment.describe(study, cell).coords.items()
            if dim in places
        }
        for start in range(0, missing.size, block_size):
            if (found := np.flatnonzero(missing[start : start + block_size])).size:
                yield Block(cell, index, tuple((start + found).tolist()), positions)


def is_missing(status: np.ndarray, *, retry_failed: bool) -> np.ndarray:
    return status != DONE if retry_failed else status == PENDING


def _label_places(root: zarr.Group, plan: StorePlan) -> dict[str, dict[Any, int]]:
    groups = {
        dim: path.rpartition("/")[0]
        for path, variable in plan.variables.items()
        for dim in variable.dims
    }
    places = {}
    for dim, group in groups.items():
        labels = np.asarray(array_at(root, f"{group}/{dim}".lstrip("/"))[:]).tolist()
        places[dim] = {label: place for place, label in enumerate(labels)}
        if not places[dim].keys() >= set(plan.labels[dim]):
            raise SweepError(
                f"The store's {dim} labels are not those that this study now gives: its model "
                "or sysid-sweeps has changed. Run it into a new store."
            )
    return places


def _selection(positions: Sequence[int]) -> Selection:
    """A slice where possible, which Zarr writes much faster."""
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(positions[0], positions[-1] + 1)
    return np.asarray(positions, dtype=int)


class BlockWriter:
    """Writes blocks. It pickles, so it works on a worker as well as in the client."""

    def __init__(self, root: zarr.Group, study: Study, plan: StorePlan) -> None:
        self._store = root.store
        self._store_id = root.attrs["store_id"]
        self._arrays = {path: array_at(root, path) for path in (*plan.variables, STATUS, ERROR)}
        self._variables = plan.variables
        self._kept_chains = study.kept_chains

    def reaches_store(self) -> bool:
        """Whether this process sees the run's store, rather than nothing or a namesake."""
        try:
            root = zarr.open_group(self._store, mode="r", use_consolidated=False)
        except (OSError, ValueError):
            return False
        return root.attrs.get("store_id") == self._store_id

    def write(self, block: Block, result: BlockResult) -> None:
        """Write values, then errors, then status: a block cut short stays pending."""
        for path, values in result.values.items():
            variable = self._variables[path]
            rows = result.done
            if variable.per_draw:
                rows = [number for number in rows if number < self._kept_chains]
            if rows:
                inner = (block.positions[dim] for dim in variable.dims)
                where = (*block.index, _selection(rows), *inner)
                self._arrays[path].oindex[where] = values[: len(rows)]
        self._record_outcomes(block, result.errors)

    def _record_outcomes(self, block: Block, errors: Mapping[int, str]) -> None:
        where = (*block.index, _selection(block.realizations))
        messages = [errors.get(number, "") for number in block.realizations]
        self._arrays[ERROR].oindex[where] = np.array(messages, dtype=object)
        status = [FAILED if number in errors else DONE for number in block.realizations]
        self._arrays[STATUS].oindex[where] = np.array(status, dtype="uint8")
