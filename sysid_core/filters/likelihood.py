"""The marginal likelihood of one record (Galioto and Gorodetsky 2020, theorem 1)."""

from typing import Any

import numpy as np

from sysid_core.dynamics import Transform
from sysid_core.filters.gaussian import Evidence, Gaussian, Moments, condition
from sysid_core.filters.kalman import linear_moments
from sysid_core.filters.large import with_compiled_dynamics
from sysid_core.kernel import scan
from sysid_core.matrices import mirror
from sysid_core.model import Model
from sysid_core.records import LaneData, Row, Timing


def moments_of(model: Model, state: Gaussian, f: Transform, u: Any, t: Any) -> Moments:
    """Exact for a linear function, else by the unscented transform."""
    return (model.unscented.moments if f.matrix is None else linear_moments)(state, f, u, t)


def filter_log_likelihood(model: Model, timing: Timing, theta: np.ndarray, data: LaneData) -> Any:
    """The Kalman filter for a linear model; each nonlinear part makes it an unscented one."""
    p = model.space.named(theta)
    step, sensor = model.stepper(p, data.spacing, timing), model.sensor(p)

    def assimilate(carried: tuple[Gaussian, Evidence], row: Row) -> tuple[Any, None]:
        def predict(state: Gaussian, f: Transform, u: Any, t: Any) -> Gaussian:
            f = with_compiled_dynamics(model, f, theta, row.interval)
            return Gaussian(*moments_of(model, state, f, u, t)[:2])

        (mean, covariance), evidence = carried
        state = step(predict, Gaussian(mean, mirror(covariance)), row)
        expected = moments_of(model, state, sensor, row.input, row.time)
        return condition(state, expected, row.value, evidence), None

    start = Gaussian(*model.initial_moments(p)), Evidence()
    (_, evidence), _ = scan(assimilate, start, data.rows)
    return evidence.log_likelihood()
