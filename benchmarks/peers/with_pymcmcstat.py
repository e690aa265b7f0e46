"""pymcmcstat's DRAM on statsmodels' Cython filter."""

import math
from collections.abc import Callable
from unittest import mock

import numpy as np
import scipy

from benchmarks.peers import with_statsmodels

# Its plotting modules import three names that SciPy no longer has. The sampler needs no shim.
with mock.patch.dict(scipy.__dict__, pi=np.pi, sin=np.sin, cos=np.cos):
    from pymcmcstat.MCMC import MCMC

Density = Callable[[np.ndarray], float]


def log_posterior(start: np.ndarray, values: np.ndarray) -> Density:
    """Of A and two log variances, under half-normal priors, with the Jacobian."""
    likelihood = with_statsmodels.low_level(start, values, "univariate")

    def density(position: np.ndarray) -> float:
        theta = position.copy()
        theta[-2], theta[-1] = process, measurement = math.exp(theta[-2]), math.exp(theta[-1])
        prior = math.log(2 / math.pi) - (process**2 + measurement**2) / 2
        return likelihood(theta) + prior + position[-2] + position[-1]

    return density


def dram(
    density: Density, mode: np.ndarray, factor: np.ndarray, iterations: int, seed: int
) -> np.ndarray:
    """One chain (draw, parameter) from the mode, first proposing from the inverse Hessian."""
    run = MCMC(rngseed=seed)
    run.data.add_data_set(np.zeros(1), np.zeros(1))
    for index, value in enumerate(mode):
        run.parameters.add_model_parameter(name=f"z{index}", theta0=value, prior_mu=0.0)
    run.model_settings.define_model_settings(
        sos_function=lambda position, _, custom=None: -2 * density(position)
    )
    run.simulation_options.define_simulation_options(
        nsimu=iterations,
        method="dram",
        qcov=2.38**2 / len(mode) * factor @ factor.T,
        initqcovn=100,
        waitbar=False,
        verbosity=0,
    )
    run.run_simulation()
    return run.simulation_results.results["chain"]
