"""A damped pendulum of which only the angle is measured."""

import numpy as np

from sysid_core import ODE, Flat, Model


def slope(x, p):
    angle, velocity = x
    return [velocity, -p.a * np.sin(angle) - p.b * velocity]


pendulum = Model(
    states=["angle", "velocity"],
    parameters={"a": Flat(), "b": Flat()},
    dynamics=ODE(slope, step=0.01),
    observation=["angle"],
)
