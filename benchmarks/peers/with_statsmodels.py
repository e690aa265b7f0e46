"""The linear model in statsmodels, built once."""

from collections.abc import Callable

import numpy as np
from statsmodels.tsa.statespace import kalman_filter
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

Likelihood = Callable[[np.ndarray], float]

FILTERS = {
    "conventional": kalman_filter.FILTER_CONVENTIONAL,
    "univariate": kalman_filter.FILTER_UNIVARIATE,
}


def _model(values: np.ndarray, method: str) -> KalmanFilter:
    d = values.shape[1]
    model = KalmanFilter(d, d, design=np.eye(d), selection=np.eye(d))
    model.bind(np.ascontiguousarray(values))
    model.initialize_known(np.zeros(d), np.eye(d))
    model.filter_method = FILTERS[method]
    return model


def low_level(start: np.ndarray, values: np.ndarray, method: str) -> Likelihood:
    """Write into the arrays of its Cython filter and call that, past all of its Python layer."""
    model, d = _model(values, method), len(start)
    model.conserve_memory = kalman_filter.MEMORY_CONSERVE & ~kalman_filter.MEMORY_NO_LIKELIHOOD
    run, space = model._filter(), model._statespaces["d"]
    transition = np.asarray(space.transition)[..., 0]
    process, measurement = (
        np.einsum("ii->i", np.asarray(matrix)[..., 0])
        for matrix in (space.state_cov, space.obs_cov)
    )
    mean, covariance = np.zeros(d), np.asarray(space.state_cov)[..., 0]
    space.initialize_known(mean, covariance)
    terms = np.asarray(run.loglikelihood)

    def likelihood(theta: np.ndarray) -> float:
        transition[:] = theta[:-2].reshape(d, d)
        process[:], measurement[:] = theta[-2], theta[-1]
        np.dot(transition, start, out=mean)
        run()
        return terms.sum()

    return likelihood


def public(start: np.ndarray, values: np.ndarray, method: str) -> Likelihood:
    """Through `KalmanFilter.loglike`, as its manual has it."""
    model, identity = _model(values, method), np.eye(len(start))

    def likelihood(theta: np.ndarray) -> float:
        transition, process = theta[:-2].reshape(identity.shape), theta[-2] * identity
        model["transition"], model["state_cov"] = transition, process
        model["obs_cov"] = theta[-1] * identity
        model.initialize_known(transition @ start, process)
        return model.loglike()

    return likelihood
