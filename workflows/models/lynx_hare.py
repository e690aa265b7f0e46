"""Lotka-Volterra with log-normal measurement noise and no process noise."""

from sysid_core import ODE, LogNormal, Model, Normal


def slope(x, p):
    hare, lynx = x
    return [(p.alpha - p.beta * lynx) * hare, (p.delta * hare - p.gamma) * lynx]


lotka_volterra = Model(
    states=["hare", "lynx"],
    parameters={
        "alpha": Normal(1, 0.5, lower=0),
        "beta": Normal(0.05, 0.05, lower=0),
        "gamma": Normal(1, 0.5, lower=0),
        "delta": Normal(0.05, 0.05, lower=0),
        "initial_state": LogNormal(2.302585, 1),
        "hare_deviation": LogNormal(-1, 1),
        "lynx_deviation": LogNormal(-1, 1),
    },
    dynamics=ODE(slope, step=0.1),
    initial_state="unknown",
    process_noise=0.0,
    measurement_noise=lambda p: [p.hare_deviation**2, p.lynx_deviation**2],
    log_scale=True,
)
