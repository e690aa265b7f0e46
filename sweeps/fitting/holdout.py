"""Hold out the end of each run, fit to the rest, and compare the methods' forecasts of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from sweeps.fitting.problem import Problem, fewest_values
from sweeps.fitting.settings import FitSettings
from sysid_core import ODE, Model, ModelError, Records, sample_posterior, simulate, spectrum
from sysid_core.baselines import delay_embed, dmd, optimized, total_dmd, trajectory_fit
from sysid_core.baselines.modal import dmd_with_control
from sysid_core.baselines.sparse import SindySettings, sindy, sindy_model
from sysid_core.smoothing import forecast, spread_draws

_LONGEST = 200  # Held-out samples of a run. Further ahead, every forecast is the mean.
_DRAWS = 400
_MOST_DELAYS = 8
# The slow baselines see only this much of the record's end.
_SLOW_BASELINE_SAMPLES = 2000
_MOST_SINDY_CHANNELS = 4


@dataclass(frozen=True)
class Split:
    model: Model
    whole: Records
    known: Records
    held: list[np.ndarray]
    """For each run, the rows of the whole record that are held out."""

    def futures(self) -> list[tuple[np.ndarray, np.ndarray]]:
        assert self.whole.inputs is not None
        return [(self.whole.times[0, rows], self.whole.inputs[0, rows]) for rows in self.held]

    @property
    def delays(self) -> int:
        needed = math.ceil(len(self.model.states) / len(self.model.channel_names))
        return min(needed, _MOST_DELAYS)

    @property
    def level(self) -> np.ndarray:
        """What a linear baseline takes off the data, if the model is allowed an offset."""
        return np.nanmean(self.known.values[0], axis=0) * self.model.offset


def hold_out(
    problem: Problem,
    settings: FitSettings,
    generator: np.random.Generator,
    say: Callable[[str], None],
) -> tuple[xr.Dataset | None, list[str]]:
    """Each method's forecast and its error; and why, if there are none."""
    if not settings.holdout:
        return None, []
    split = _split(problem, settings.holdout)
    if split is None:
        return None, ["No forecast test: the record is too short to hold any of it out."]
    rows = np.concatenate(split.held)
    say(f"Fitting again without the last {len(rows):,} samples, to test forecasts")
    methods: dict[str, Callable[[Split], np.ndarray]] = {
        "bayes_median": partial(_bayes, problem, generator),
        "trajectory_fit": partial(_trajectory, generator),
    }
    paths, notes = {}, []
    for name, method in (methods | _baselines(split, settings)).items():
        try:
            paths[name] = method(split)
        except ModelError as error:
            notes.append(f"No {name} in the forecast test: {error}.")
    errors = np.stack(list(paths.values())) - split.whole.values[0, rows]
    seen = np.isfinite(split.whole.values[0, rows])
    squares = np.where(seen, np.where(np.isnan(errors), np.inf, errors**2), 0.0)
    variables = {
        "y": (("method", "held", "channel"), np.stack(list(paths.values()))),
        "rmse": (("method", "channel"), np.sqrt(squares.sum(axis=1) / seen.sum(axis=0))),
        "sample": ("held", rows),
    }
    return xr.Dataset(variables, {"method": np.array(list(paths), dtype=object)}), notes


def _split(problem: Problem, share: float) -> Split | None:
    whole = problem.record
    lengths = [min(int(share * (run.stop - run.start)), _LONGEST) for run in whole.run_slices]
    held = [np.arange(r.stop - k, r.stop) for r, k in zip(whole.run_slices, lengths, strict=True)]
    is_held = np.isin(np.arange(whole.values.shape[1]), np.concatenate(held))
    known, seen = whole.rows(~is_held), np.isfinite(whole.values[0])
    enough = seen[~is_held].sum() >= fewest_values(problem.model, whole)
    if not (enough and seen[is_held].any() and seen[~is_held].any(axis=0).all()):
        return None
    return Split(problem.model, whole, known, held)


def _baselines(split: Split, settings: FitSettings) -> dict[str, Callable[[Split], np.ndarray]]:
    """Those whose assumptions the data meet."""
    model, even = split.model, split.whole.timing.even
    single = len(split.held) == 1 and not model.inputs
    found: dict[str, Callable[[Split], np.ndarray]] = {}
    if even and model.inputs:
        found["dmdc"] = partial(_iterate, None)
    elif even:
        found |= {"dmd": partial(_iterate, dmd), "tdmd": partial(_iterate, total_dmd)}
    if single and optimized.is_available() and (even or split.delays == 1):
        found["optdmd"] = _optimized
    fully_measured = len(model.states) <= len(model.channel_names) <= _MOST_SINDY_CHANNELS
    if single and fully_measured and not spectrum.is_linear(model):
        found["sindy"] = partial(_sindy, settings)
    return found | {"last_value": _last_value}


def _bayes(problem: Problem, generator: np.random.Generator, split: Split) -> np.ndarray:
    # A median forecast needs far fewer draws than intervals do.
    draws = min(problem.sampler.draws, _DRAWS // problem.sampler.chains * problem.sampler.chains)
    sampler = replace(
        problem.sampler, draws=max(draws, 4 * problem.sampler.chains), max_extensions=0
    )
    theta = sample_posterior(split.model, split.known, sampler, [generator]).theta
    theta = spread_draws(theta, _DRAWS, split.known)
    runs = forecast(split.model, split.known, theta, split.futures(), None)
    return np.concatenate([np.median(np.where(np.isnan(p), np.inf, p), axis=0) for p in runs])


def _trajectory(generator: np.random.Generator, split: Split) -> np.ndarray:
    known = _recent(split.known) if split.model.start_kind == "diffuse" else split.known
    model, theta = trajectory_fit(split.model, known, [generator])
    return np.concatenate([p[0] for p in forecast(model, known, theta, split.futures(), None)])


def _iterate(fit: Callable[[np.ndarray], np.ndarray] | None, split: Split) -> np.ndarray:
    """From each run's last whole snapshot. Rows of NaN keep the runs apart in the fit."""
    known, delays, channels = split.known, split.delays, len(split.level)
    assert known.inputs is not None
    assert split.whole.inputs is not None
    past = np.full((delays - 1, channels), np.nan)
    runs = [
        delay_embed(np.vstack([past, known.values[0, r] - split.level]), delays)
        for r in known.run_slices
    ]
    snapshots = np.insert(np.vstack(runs), known.run_starts, np.nan, axis=0)
    inputs = np.insert(known.inputs[0], known.run_starts, 0.0, axis=0)
    if fit is None:
        matrix, gain = dmd_with_control(snapshots, inputs)
    else:
        matrix, gain = fit(snapshots), np.zeros((snapshots.shape[1], 0))
    paths = []
    for run, rows, whole in zip(runs, split.held, split.whole.run_slices, strict=True):
        last = len(run) - 1 - int(np.isfinite(run).all(axis=1)[::-1].argmax())
        path = [run[last]]
        for u in split.whole.inputs[0, whole.start + last : whole.stop - 1]:
            path.append(matrix @ path[-1] + gain @ u)
        paths.append(np.array(path)[len(path) - len(rows) :, -channels:])
    return np.concatenate(paths) + split.level


def _optimized(split: Split) -> np.ndarray:
    known = _recent(split.known)
    # Each channel in its own size, or the fit would heed only the largest.
    y = delay_embed((known.values[0] - split.level) / known.reach, split.delays)
    start = known.times[0, 0]
    fit = optimized.optimized_dmd(y, known.times[0, : len(y)] - start)
    return fit.at(split.futures()[0][0] - start)[:, : len(split.level)] * known.reach + split.level


def _sindy(settings: FitSettings, split: Split) -> np.ndarray:
    known, table = _recent(split.known), settings.sindy
    degree = table.degree or settings.model.degree or SindySettings.degree
    theta = sindy(
        known, SindySettings(degree, table.threshold, table.derivative, table.regularization)
    )
    last = -1 - int(np.isfinite(known.values[0]).all(axis=1)[::-1].argmax())
    dynamics, step = split.model.dynamics, float(known.spacing[0]) / 4
    step = min(step, dynamics.step or step) if isinstance(dynamics, ODE) else step
    return simulate(
        sindy_model(tuple(split.model.channel_names), degree, step),
        theta,
        split.futures()[0][0],
        initial_time=known.times[0, last],
        initial_state=known.values[0, last],
    )[0]


def _last_value(split: Split) -> np.ndarray:
    paths = []
    for run, rows in zip(split.known.run_slices, split.held, strict=True):
        backward = split.known.values[0, run][::-1]
        latest = backward[np.isnan(backward).argmin(axis=0), np.arange(backward.shape[1])]
        latest = np.where(np.isnan(latest), np.nanmean(split.known.values[0], axis=0), latest)
        paths.append(np.tile(latest, (len(rows), 1)))
    return np.concatenate(paths)


def _recent(record: Records) -> Records:
    if len(record.run_starts) > 1 or record.values.shape[1] <= _SLOW_BASELINE_SAMPLES:
        return record
    return replace(record.rows(slice(-_SLOW_BASELINE_SAMPLES, None)), initial_time=None)
