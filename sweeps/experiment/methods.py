"""The methods that a study can compare. Each gives paths (realizations, 2n, channels).

A new baseline is one function of the condition and its records, listed in `BASELINES`.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from sweeps.experiment.condition import Condition
from sweeps.study.schema import Study
from sysid_core import Records, simulate
from sysid_core.baselines import dmd, total_dmd
from sysid_core.estimators import PredictiveSummary, summarize_predictive

BAYES = ("bayes_mean", "bayes_median", "bayes_mode", "bayes_theta_mean", "bayes_theta_map")

_PATH_VALUES_AT_ONCE = 400_000


def bayes_methods(study: Study) -> list[str]:
    return [method for method in study.methods if method in BAYES]


def baseline_methods(study: Study) -> list[str]:
    return [method for method in study.methods if method not in BAYES]


def roll_out(condition: Condition, theta: np.ndarray) -> np.ndarray:
    """The model's noiseless measurements in both windows, for each row of theta."""
    return simulate(condition.model, theta, condition.times, measured=True)


def predictive(condition: Condition, draws: np.ndarray) -> PredictiveSummary:
    """Summaries of the roll-outs of draws (realizations, draws, parameters)."""
    count, size = draws.shape[1:]
    values_each = count * len(condition.times) * len(condition.model.channel_names)
    at_once = max(1, _PATH_VALUES_AT_ONCE // values_each)
    parts = []
    for first in range(0, len(draws), at_once):
        paths = np.moveaxis(
            roll_out(condition, draws[first : first + at_once].reshape(-1, size)), 0, -1
        )
        parts.append(summarize_predictive(paths.reshape(*paths.shape[:2], -1, count)))
    fields = (np.concatenate(pieces, axis=-1) for pieces in zip(*parts, strict=True))
    return PredictiveSummary(*(np.moveaxis(field, -1, 0) for field in fields))


def bayes_paths(
    condition: Condition, theta: np.ndarray, theta_map: np.ndarray
) -> tuple[dict[str, np.ndarray], PredictiveSummary]:
    """The five estimators and the band, from theta (realizations, chain, draw, parameter)."""
    draws = theta.reshape(len(theta), -1, theta.shape[-1])
    summary = predictive(condition, draws)
    of_mean, of_map = roll_out(condition, draws.mean(axis=1)), roll_out(condition, theta_map)
    paths = (summary.mean, summary.median, summary.mode, of_mean, of_map)
    return dict(zip(BAYES, paths, strict=True)), summary


def _iterate_matrix(
    fit: Callable[[np.ndarray], np.ndarray], condition: Condition, records: Records
) -> np.ndarray:
    matrices, state, path = fit(records.values), condition.true_start[:, None], []
    with np.errstate(all="ignore"):
        for _ in condition.times:
            state = matrices @ state
            path.append(state[..., 0])
    return np.stack(path, axis=1)


BASELINES: dict[str, Callable[[Condition, Records], np.ndarray]] = {
    "dmd": partial(_iterate_matrix, dmd),
    "tdmd": partial(_iterate_matrix, total_dmd),
}
