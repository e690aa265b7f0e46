"""Measured data, and the form in which the kernels read it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sysid_core.errors import ModelError
from sysid_core.kernel import Rows
from sysid_core.kernel.trees import map_leaves

_EVEN_TOLERANCE = 1e-6


class Row(NamedTuple):
    """One sample, and the interval that leads to it."""

    value: Any
    time: Any
    interval: Any
    input: Any
    held_input: Any


class LaneData(NamedTuple):
    rows: Row
    spacing: Any
    samples: Any

    def take(self, lanes: np.ndarray) -> "LaneData":
        def take(leaf: Any) -> Any:
            if isinstance(leaf, Rows):
                return Rows(take(leaf.array))
            return leaf if len(leaf) == 1 else leaf[lanes]

        return map_leaves(take, self)


class Timing(NamedTuple):
    """What a kernel may assume about the intervals."""

    even: bool
    some_empty: bool


@dataclass(frozen=True, eq=False)
class Records:
    """A batch of independent data sets, each with a posterior of its own.

    `values` is (records, samples, channels), NaN where nothing was measured. `times` is (samples,)
    or (records, samples); `inputs` is (samples, inputs) or has records first, and each is held
    until the next sample. The initial state is at `initial_time`, or at the first sample if None.
    """

    values: np.ndarray
    times: np.ndarray
    initial_time: float | None = 0.0
    inputs: np.ndarray | None = None

    def __post_init__(self) -> None:
        values = np.asarray(self.values, dtype=float)
        values = values[None] if values.ndim == 2 else values
        times = np.atleast_2d(np.asarray(self.times, dtype=float))
        if values.ndim != 3 or not values.size:
            raise ModelError(f"values must be (records, samples, channels), not {values.shape}")
        records, samples, _ = values.shape
        inputs = np.zeros((samples, 0)) if self.inputs is None else np.asarray(self.inputs, float)
        inputs = inputs[None] if inputs.ndim == 2 else inputs
        for name, array, dimensions in (("times", times, 2), ("inputs", inputs, 3)):
            if array.ndim != dimensions or array.shape[:2] not in (
                (1, samples),
                (records, samples),
            ):
                raise ModelError(f"{name} of shape {array.shape} do not fit values {values.shape}")
            if not np.isfinite(array).all():
                raise ModelError(f"{name} must be finite; only values may be missing")
        for name, array in (("values", values), ("times", times), ("inputs", inputs)):
            object.__setattr__(self, name, array)
        if (self.intervals < 0).any():
            raise ModelError("times must not decrease, nor come before the initial time")

    def __len__(self) -> int:
        return len(self.values)

    @cached_property
    def intervals(self) -> np.ndarray:
        start = self.times[:, :1] if self.initial_time is None else self.initial_time
        return np.diff(self.times, prepend=start)

    @cached_property
    def spacing(self) -> np.ndarray:
        """The typical (median) interval. A model's process variance is per this much time."""
        positive = [np.sort(row[row > 0]) for row in self.intervals]
        return np.array([row[(len(row) - 1) // 2] if len(row) else 1.0 for row in positive])

    @cached_property
    def timing(self) -> Timing:
        empty = self.intervals == 0
        even = np.abs(self.intervals / self.spacing[:, None] - 1) < _EVEN_TOLERANCE
        return Timing(even=bool((even | empty).all()), some_empty=bool(empty.any()))

    @cached_property
    def lane_data(self) -> LaneData:
        assert self.inputs is not None
        held = np.concatenate([self.inputs[:, :1], self.inputs[:, :-1]], axis=1)
        rows = Row(*map(Rows, (self.values, self.times, self.intervals, self.inputs, held)))
        samples = np.isfinite(self.values).any(axis=2).sum(axis=1)
        return LaneData(rows, self.spacing, samples.astype(float))

    def head(self, samples: int) -> "Records":
        assert self.inputs is not None
        values, times, inputs = (x[:, :samples] for x in (self.values, self.times, self.inputs))
        return replace(self, values=values, times=times, inputs=inputs)

    def take(self, records: np.ndarray) -> "Records":
        assert self.inputs is not None
        times, inputs = (x if len(x) == 1 else x[records] for x in (self.times, self.inputs))
        return replace(self, values=self.values[records], times=times, inputs=inputs)
