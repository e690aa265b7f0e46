import numpy as np
import pandas as pd
import pytest
from scipy import linalg

import sweeps

SPRING = np.array([[0, 1], [-4.0, -0.3]])


@pytest.fixture(scope="session")
def spring():
    """Make noisy data of x'' = -4 x - 0.3 x' + u, by SciPy's matrix exponential."""

    def make(times, start=(1.0, 0.0), sigma=0.02, seed=0, u=None, kick=0.0):
        rng, states = np.random.default_rng(seed), [np.asarray(start, float)]
        driven = np.block([[SPRING, np.array([[0], [1]])], [np.zeros((1, 3))]])
        for k, interval in enumerate(np.diff(times)):
            state = np.r_[states[-1], 0 if u is None else u[k]]
            states.append((linalg.expm(driven * interval) @ state)[:2] + kick * rng.normal(size=2))
        x, v = (np.array(states) + np.multiply(sigma, rng.normal(size=(len(times), 2)))).T
        return pd.DataFrame({"time": times, "x": x, "v": v} | ({} if u is None else {"u": u}))

    return make


@pytest.fixture(scope="session")
def quick_fit():
    def run(data, model="linear", overrides=(), **options):
        settings = {"holdout": 0, "sampler.draws": 800} | dict(overrides)
        return sweeps.fit(data, model, settings, quiet=True, **options)

    return run
