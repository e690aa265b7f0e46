"""A damped pendulum, seen by a camera that measures the bob's sideways position."""

import numpy as np

from sysid_core import ODE, HalfNormal, LogNormal, Model, Normal


def slope(x, p):
    angle, velocity = x
    return [velocity, -p.stiffness * np.sin(angle) - p.damping * velocity]


def camera(x, p):
    return [p.gain * np.sin(x[0])]


pendulum = Model(
    states=["angle", "velocity"],
    parameters={
        "stiffness": LogNormal(2.0, 1.0),
        "damping": HalfNormal(1.0),
        "gain": Normal(1.0, 0.5),
    },
    dynamics=ODE(slope, step=0.05),
    observation=camera,
    channels=["sideways"],
    initial_state=[1.0, 0.0],
)
