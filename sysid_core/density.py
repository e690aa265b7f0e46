"""Log likelihoods and log posteriors of a batch of records."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from sysid_core.checking import check_records, slow_reason
from sysid_core.dynamics import OutOfRangeError
from sysid_core.filters.likelihood import filter_log_likelihood
from sysid_core.kernel import Kernel, Rows, scan, where
from sysid_core.model import Model
from sysid_core.records import LaneData, Records, Timing

LaneDensity = Callable[[np.ndarray, Any], Any]
"""The log density of one lane, from a position and that lane's data."""

_FULL_GROUP = 16


def lane_log_likelihood(model: Model, timing: Timing, theta: np.ndarray, data: LaneData) -> Any:
    try:
        return filter_log_likelihood(model, timing, theta, data)
    except OutOfRangeError:
        return -math.inf


def lane_log_posterior(model: Model, timing: Timing, position: np.ndarray, data: LaneData) -> Any:
    """The unnormalised density of the unbounded coordinates, so with their Jacobian."""
    theta = model.space.to_theta(position)
    prior = model.log_prior(theta, data.samples) + model.space.log_jacobian(position)
    value = prior + lane_log_likelihood(model, timing, theta, data)
    return where(value < math.inf, value, -math.inf)


class Density:
    """A lane's log density, with the kernels that are built on it."""

    def __init__(self, function: LaneDensity, compiled: bool = True) -> None:
        self.function, self.compiled = function, compiled
        self._kernels: dict[Any, Kernel] = {}

    def kernel(self, build: Callable[..., Any], *options: Any) -> Kernel:
        """The kernel `build(function, *options, *arguments)`, made once."""
        key = (build, *options)
        if key not in self._kernels:
            lane_function = functools.partial(build, self.function, *options)
            self._kernels[key] = Kernel(lane_function, self.compiled)
        return self._kernels[key]

    def __call__(self, points: np.ndarray, data: LaneData, records: np.ndarray) -> np.ndarray:
        """At points (len(records), count, parameters); the result has the first two axes."""
        count, size = points.shape[1:]
        # With few records, one record's points are spread over several lanes.
        lanes_each = min(count, math.ceil(_FULL_GROUP / len(records))) if self.compiled else 1
        padding = points[:, : -count % lanes_each]
        rows = np.concatenate([points, padding], axis=1).reshape(
            len(records) * lanes_each, -1, size
        )
        values = self.kernel(_at_each)(Rows(rows), data.take(np.repeat(records, lanes_each)))
        return np.ascontiguousarray(values.reshape(len(records), -1)[:, :count])


def _at_each(function: LaneDensity, points: Any, data: Any) -> Any:
    return scan(lambda _, point: (None, function(point, data)), None, points)[1]


@functools.lru_cache(maxsize=64)
def _density(lane: Callable[..., Any], model: Model, timing: Timing, compiled: bool) -> Density:
    return Density(functools.partial(lane, model, timing), compiled and not slow_reason(model))


def likelihood_density(model: Model, records: Records, compiled: bool = True) -> Density:
    check_records(model, records)
    return _density(lane_log_likelihood, model, records.timing, compiled)


def posterior_density(model: Model, records: Records, compiled: bool = True) -> Density:
    check_records(model, records)
    return _density(lane_log_posterior, model, records.timing, compiled)


def log_likelihood(
    model: Model, records: Records, theta: np.ndarray, *, compiled: bool = True
) -> np.ndarray:
    """The log marginal likelihood at `theta`, in the order of `model.space.names`.

    Theta is (records, ..., parameters), or (..., parameters) for a single record; the result drops
    the last axis. Where a filter blows up, it is -inf. `compiled=False` forces the array path.
    """
    theta = np.asarray(theta, dtype=float)
    size = len(model.space)
    if theta.shape[-1:] != (size,) or (
        len(records) > 1 and theta.shape[:-1][:1] != (len(records),)
    ):
        raise ValueError(f"theta of shape {theta.shape} should be ({len(records)}, ..., {size})")
    points = theta.reshape(len(records), -1, size)
    density = likelihood_density(model, records, compiled)
    return density(points, records.lane_data, np.arange(len(records))).reshape(theta.shape[:-1])
