"""The marginal likelihood of one record (Galioto and Gorodetsky 2020, theorem 1)."""

from typing import Any

import numpy as np

from sysid_core.dynamics import Transform
from sysid_core.filters.gaussian import Evidence, Gaussian, Moments, condition
from sysid_core.filters.kalman import linear_moments
from sysid_core.kernel import scan
from sysid_core.matrices import mirror
from sysid_core.model import Model
from sysid_core.records import LaneData, Row, Timing


def filter_log_likelihood(model: Model, timing: Timing, theta: np.ndarray, data: LaneData) -> Any:
    """Exact for a linear model; each nonlinear part goes through the unscented transform."""
    p = model.space.named(theta)
    step, sensor = model.stepper(p, data.spacing, timing), model.sensor(p)

    def moments(state: Gaussian, f: Transform, u: Any, t: Any) -> Moments:
        return (model.unscented.moments if f.matrix is None else linear_moments)(state, f, u, t)

    def predict(state: Gaussian, f: Transform, u: Any, t: Any) -> Gaussian:
        return Gaussian(*moments(state, f, u, t)[:2])

    def assimilate(carried: tuple[Gaussian, Evidence], row: Row) -> tuple[Any, None]:
        (mean, covariance), evidence = carried
        state = step(predict, Gaussian(mean, mirror(covariance)), row)
        expected = moments(state, sensor, row.input, row.time)
        return condition(state, expected, row.value, evidence), None

    (_, evidence), _ = scan(
        assimilate, (Gaussian(*model.initial_moments(p)), Evidence()), data.rows
    )
    return evidence.log_likelihood()
