"""The `sindy` baseline of a study: a polynomial ODE of the measured channels."""

from collections.abc import Sequence

import numpy as np

from sweeps.experiment.condition import Condition
from sweeps.study import tables
from sysid_core import Model, Records, simulate
from sysid_core.baselines.sparse import SindySettings, sindy, sindy_model

# The roll-out's step is this fine, so that the solver adds nothing to SINDy's error.
_STEPS_PER_SAMPLE, _STEPS_PER_WINDOW = 4, 2000


def sindy_settings(table: tables.Sindy, model: tables.Model) -> SindySettings:
    degree = table.degree or model.degree or SindySettings.degree
    return SindySettings(degree, table.threshold, table.derivative, table.regularization)


def fit_sindy(condition: Condition, records: Records) -> tuple[Model, np.ndarray]:
    """The model and its theta (realizations, parameters), to run from `measured_start`."""
    settings = sindy_settings(condition.study.sindy, condition.study.model)
    step = condition.sample_times[-1] / max(_STEPS_PER_SAMPLE * condition.n, _STEPS_PER_WINDOW)
    model = sindy_model(tuple(condition.true_model.channel_names), settings.degree, float(step))
    return model, sindy(records, settings)


def roll_out_sindy(
    condition: Condition, model: Model, theta: np.ndarray, first_sample: np.ndarray | None = None
) -> np.ndarray:
    """The paths through both windows, each leg from its true initial measurement.

    With `first_sample`, the first leg starts from that instead, at its time.
    """
    paths = []
    for number, leg in enumerate(condition.legs):
        if number or first_sample is None:
            when, start = 0.0, condition.measured_start(leg)
        else:
            when, start = None, first_sample
        paths.append(simulate(model, theta, leg.times, initial_time=when, initial_state=start))
    return np.concatenate(paths, axis=1)


def sindy_paths(condition: Condition, records: Records, _: Sequence[int]) -> np.ndarray:
    first_sample = None if condition.is_told_start else records.lane_data.first
    return roll_out_sindy(condition, *fit_sindy(condition, records), first_sample)
