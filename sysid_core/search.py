"""Find each posterior's mode from the data and the priors alone."""

from collections.abc import Sequence

import numpy as np

from sysid_core.density import posterior_density
from sysid_core.model import Model
from sysid_core.newton import Optimum, maximize
from sysid_core.noise import MEASUREMENT, PROCESS
from sysid_core.records import Records

# The shares of the sample-to-sample scatter that each start blames on (process, measurement).
# Much process noise makes the objective smooth; little finds the other mode, if there is one.
_NOISE_SHARES = ((1.0, 0.01), (0.05, 0.5))


def find_mode(model: Model, records: Records, generators: Sequence[np.random.Generator]) -> Optimum:
    """The mode in the unbounded coordinates, where it is interior even if a variance's is zero."""
    density = posterior_density(model, records)
    starts = np.stack([_start(model, records, *shares) for shares in _NOISE_SHARES], axis=1)
    count, size = starts.shape[1:]
    starts = starts.reshape(-1, size)
    found = maximize(
        lambda points, problems: density(points, records.lane_data, problems // count),
        starts,
        0.1 * np.maximum(np.abs(starts), 1)[:, None] * np.eye(size),
    )
    best = np.arange(len(records)) * count + np.argmax(found.value.reshape(-1, count), axis=1)
    return Optimum(*(array[best] for array in found))


def find_map(model: Model, records: Records, start: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """Theta at the peak of its own density, from positions nearby.

    Scale-free priors have no such peak, only poles at zero variance, so there the variances'
    logarithms keep their Jacobian.
    """
    density, space = posterior_density(model, records), model.space

    def objective(points: np.ndarray, problems: np.ndarray) -> np.ndarray:
        value = density(points, records.lane_data, problems)
        if model.priors == "scale-free":
            return value
        return value - space.log_jacobian(np.moveaxis(points, -1, 0))

    return space.to_theta(maximize(objective, start, factor).position.T.copy()).T


def _start(model: Model, records: Records, process: float, measurement: float) -> np.ndarray:
    steps = np.diff(records.values, axis=1).reshape(len(records), -1)
    scatter = np.nansum(steps**2, axis=1) / np.maximum(np.isfinite(steps).sum(axis=1), 1)
    scatter = np.where(scatter > 0, scatter, 1.0)
    theta = np.repeat(model.space.guess()[:, None], len(records), axis=1)
    theta[model.variance_entries(PROCESS)] = process * scatter
    theta[model.variance_entries(MEASUREMENT)] = measurement * scatter
    return model.space.to_position(theta).T
