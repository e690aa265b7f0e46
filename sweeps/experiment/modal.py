"""The DMD baselines of a study. They know the system's number of states, as the model does."""

from collections.abc import Callable, Sequence

import numpy as np

from sweeps.errors import SweepError
from sweeps.experiment.condition import Condition
from sysid_core import Records
from sysid_core.baselines import delay_embed, optimized
from sysid_core.baselines.modal import delays_for

MODAL = ("dmd", "tdmd", "optdmd")
NEEDS_PYDMD = (
    'optdmd needs PyDMD: install sysid-sweeps with its extra, as in pip install ".[optdmd]"'
)


def check_baselines(condition: Condition) -> None:
    methods = condition.study.methods
    if "optdmd" in methods and not optimized.is_available():
        raise SweepError(f"methods: {NEEDS_PYDMD}")
    if set(methods) & set(MODAL) and len(condition.legs) > 1 and _delays(condition) > 1:
        raise SweepError("system.prediction_state: DMD cannot start from a partly measured state")


def matrix_paths(
    fit: Callable[[np.ndarray], np.ndarray],
    condition: Condition,
    records: Records,
    _: Sequence[int],
) -> np.ndarray:
    """Iterate the fitted matrix from the true start or, failing that, the first whole snapshot."""
    delays, channels = _delays(condition), records.values.shape[2]
    snapshots = snapshots_of(condition, records)
    matrices, path = fit(snapshots), []
    with np.errstate(all="ignore"):
        for number, leg in enumerate(condition.legs):
            if number or (condition.is_told_start and delays == 1):
                first, state = np.full(len(records), -1), condition.measured_start(leg)[None]
            else:
                first = np.isfinite(snapshots).all(axis=2).argmax(axis=1)
                state = snapshots[np.arange(len(records)), first]
            for k in range(len(leg.times)):
                state = np.where(k > first[:, None], (matrices @ state[..., None])[..., 0], state)
                path.append(state[:, :channels])
    return np.stack(path, axis=1)


def snapshots_of(condition: Condition, records: Records) -> np.ndarray:
    """What DMD and total DMD are fitted to."""
    return delay_embed(_evenly_spaced(condition, records), _delays(condition))


def optimized_paths(condition: Condition, records: Records, _: Sequence[int]) -> np.ndarray:
    """It fits its own start, and takes uneven times as they are unless it needs delays."""
    delays, (first, *others) = _delays(condition), condition.legs
    values, times = records.values, records.times
    if delays > 1:
        values = delay_embed(_evenly_spaced(condition, records), delays)
        times = condition.sample_times[None, : values.shape[1]]
    paths = []
    for y, t in zip(values, np.broadcast_to(times, values.shape[:2]), strict=True):
        fit = optimized.optimized_dmd(y, t)
        restarted = [
            fit.starting_from(condition.measured_start(leg)).at(leg.times) for leg in others
        ]
        paths.append(np.concatenate([fit.at(first.times), *restarted]))
    return np.stack(paths)[..., : records.values.shape[2]]


def _delays(condition: Condition) -> int:
    true = condition.true_model
    needed = delays_for(len(true.states), len(true.channel_names))
    return max(1, min(needed, condition.n // 2))


def _evenly_spaced(condition: Condition, records: Records) -> np.ndarray:
    """Uneven samples are interpolated; a missing value stays missing."""
    if not condition.study.system.jitter:
        return records.values
    even, filled = condition.sample_times, np.full(records.values.shape, np.nan)
    for y, t, out in zip(records.values, records.times, filled, strict=True):
        for channel, seen in enumerate(np.isfinite(y).T):
            if seen.any():
                out[:, channel] = np.interp(even, t[seen], y[seen, channel], np.nan, np.nan)
    return np.where(np.isnan(records.values), np.nan, filled)
