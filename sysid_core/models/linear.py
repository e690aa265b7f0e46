"""The linear model: every entry of the transition matrix is a parameter."""

from collections.abc import Sequence

import numpy as np

from sysid_core.dynamics import LinearMap
from sysid_core.model import Model
from sysid_core.parameters import Parameter
from sysid_core.priors import Flat


def linear(states: Sequence[str]) -> Model:
    d = len(states)
    return Model(
        states=states,
        parameters={"A": Parameter(Flat(), (d, d), guess=np.eye(d))},
        dynamics=LinearMap(lambda p: p.A),
    )
