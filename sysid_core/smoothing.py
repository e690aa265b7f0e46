"""The states given all the data (Rauch, Tung and Striebel, 1965), and forecasts beyond them."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sysid_core.checking import check_records, slow_reason
from sysid_core.filters.gaussian import Gaussian, Moments
from sysid_core.filters.likelihood import moments_of, run_filter
from sysid_core.kernel import Kernel, Rows, scan, where
from sysid_core.kernel.trees import map_leaves
from sysid_core.matrices import cholesky, mirror, solve_covariance
from sysid_core.model import Model
from sysid_core.records import LaneData, Records, Timing
from sysid_core.simulation import simulate

_VALUES_AT_ONCE = 4_000_000
_MOST_FILTERED_ROWS = 20_000_000  # Over all draws.
_NORMAL_95 = 1.959964


class Band(NamedTuple):
    """A centre and a 95% band, each (samples, quantities)."""

    centre: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def spread_draws(theta: np.ndarray, count: int, record: Records) -> np.ndarray:
    """Up to `count` draws from all through the chains; fewer if the record is very long."""
    draws = theta.reshape(-1, theta.shape[-1])
    count = min(count, len(draws), max(32, _MOST_FILTERED_ROWS // record.values.shape[1]))
    return draws[np.linspace(0, len(draws) - 1, count).astype(int)]


def smooth(model: Model, record: Records, draws: np.ndarray) -> tuple[Band, Band]:
    """The states and the noise-free channels of one record, over draws (draws, parameters).

    The band is that of a Gaussian with the mean and variance of the draws' smoothed Gaussians.
    """
    count, totals, origin = 0, 0.0, None
    restart = np.zeros(record.values.shape[1])
    restart[record.run_starts - 1] = 1  # Going backward, a run starts at its last sample.
    rows = record.lane_data.rows
    backward = map_leaves(
        lambda x: Rows(x[:, ::-1]), (restart[None], rows.input.array, record.times)
    )
    for theta, (predicted, filtered) in _filtered(model, record, draws):
        following = map_leaves(lambda x: Rows(np.roll(x, -1, axis=1)[:, ::-1]), predicted)
        present = map_leaves(lambda x: Rows(x[:, ::-1]), filtered)
        mean, variance = _kernel(model, _backward, model)(theta, (following, present, *backward))
        origin = mean[0] if origin is None else origin  # Sums of squares about it lose no digits.
        shifted = mean - origin
        totals = totals + np.stack([shifted.sum(axis=0), (shifted**2 + variance).sum(axis=0)])
        count += len(theta)
    shift, square = np.asarray(totals)[:, ::-1] / count
    centre, half = np.asarray(origin)[::-1] + shift, _NORMAL_95 * np.sqrt(np.abs(square - shift**2))
    states, channels = np.split(
        np.stack([centre, centre - half, centre + half]), [len(model.states)], -1
    )
    return Band(*states), Band(*(np.exp(channels) if model.log_scale else channels))


def forecast(
    model: Model,
    record: Records,
    draws: np.ndarray,
    futures: Sequence[tuple[np.ndarray, np.ndarray]],
    generator: np.random.Generator | None,
) -> Iterator[np.ndarray]:
    """For each run, the noise-free channels (draws, times, channels) at its future (times, inputs).

    Each path starts from the run's last filtered state. With a generator, that state is drawn and
    process noise is added; without, the path is that of its mean.
    """
    assert record.inputs is not None
    ends = [run.stop - 1 for run in record.run_slices]
    parts = [map_leaves(lambda x: x[:, ends], f) for _, (_, f) in _filtered(model, record, draws)]
    final = map_leaves(lambda *pieces: np.concatenate(pieces), *parts)
    for run, (end, (times, inputs)) in enumerate(zip(ends, futures, strict=True)):
        start, shocks = final.mean[:, run], None
        if generator is not None:
            normals = generator.standard_normal((len(draws), 2 + len(times), start.shape[1]))
            spread = _kernel(model, _spread)(final.covariance[:, run], normals[:, 0])
            start, shocks = start + spread, normals[:, 1:]
        yield simulate(
            model,
            draws,
            np.r_[record.times[0, end], times],
            initial_time=None,
            initial_state=start,
            inputs=np.concatenate([record.inputs[0, end : end + 1], inputs]),
            shocks=shocks,
            interval=float(record.spacing[0]),
            measured=True,
        )[:, 1:]


def _filtered(model: Model, record: Records, draws: np.ndarray) -> Iterator[tuple[np.ndarray, Any]]:
    check_records(model, record)
    if len(record) != 1:
        raise ValueError("states are estimated for one record at a time")
    at_once = max(1, _VALUES_AT_ONCE // (record.values.shape[1] * len(model.states) ** 2))
    for first in range(0, len(draws), at_once):
        theta = draws[first : first + at_once]
        yield theta, _kernel(model, _forward, model, record.timing)(theta, record.lane_data)


@functools.lru_cache(maxsize=32)
def _kernel(model: Model, lane: Any, *bound: Any) -> Kernel:
    """`lane` with its first arguments bound, compiled if the model can be."""
    return Kernel(functools.partial(lane, *bound), not slow_reason(model))


def _forward(model: Model, timing: Timing, theta: np.ndarray, data: LaneData) -> Any:
    return run_filter(model, timing, theta, data, lambda *both: both)[1]


def _spread(covariance: np.ndarray, normal: np.ndarray) -> np.ndarray:
    return cholesky(covariance) @ normal


def _backward(model: Model, theta: np.ndarray, rows: Any) -> Any:
    sensor, size = model.sensor(model.space.named(theta)), len(model.states)
    sensor = sensor._replace(noise=0 * sensor.noise)

    def revise(later: Gaussian, row: tuple[Moments, Gaussian, Any, Any, Any]) -> tuple[Any, Any]:
        predicted, filtered, is_last, u, t = row
        gain = solve_covariance(predicted.covariance, predicted.cross).T
        change = mirror(later.covariance - predicted.covariance)
        revised = Gaussian(
            filtered.mean + gain @ (later.mean - predicted.mean),
            mirror(filtered.covariance + gain @ change @ gain.T),
        )
        state = where(is_last, filtered, revised)
        channels = moments_of(model, state, sensor, u, t)
        variances = [np.diagonal(state.covariance), np.diagonal(channels.covariance)]
        return state, (np.concatenate([state.mean, channels.mean]), np.concatenate(variances))

    return scan(revise, Gaussian(np.zeros(size), np.zeros((size, size))), rows)[1]
