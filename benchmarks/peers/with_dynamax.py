"""Our two models in dynamax. Its prior is on the first measured state, so we predict once."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params
from dynamax.nonlinear_gaussian_ssm.inference_ukf import UKFHyperParams, unscented_kalman_filter
from dynamax.nonlinear_gaussian_ssm.models import ParamsNLGSSM

Likelihood = Callable[[jax.Array, jax.Array, jax.Array], jax.Array]
"""Of theta, the state at time 0 and the measurements."""

# As in the `lorenz` study.
_STEP, _SUBSTEPS = 0.02, 5
_SIGMA_POINTS = UKFHyperParams(alpha=1e-3, beta=1, kappa=0)


def kalman(theta: jax.Array, start: jax.Array, values: jax.Array) -> jax.Array:
    identity = jnp.eye(len(start))
    transition = theta[:-2].reshape(identity.shape)
    process, measurement = theta[-2] * identity, theta[-1] * identity
    model = make_lgssm_params(
        transition @ start, process, transition, process, identity, measurement
    )
    return lgssm_filter(model, values).marginal_loglik


def lorenz(theta: jax.Array, start: jax.Array, values: jax.Array) -> jax.Array:
    def slope(state: jax.Array) -> jax.Array:
        x, y, z = state
        return jnp.stack([theta[0] * (y - x), x * (theta[1] - z) - y, x * y - theta[2] * z])

    def substep(_: int, x: jax.Array) -> jax.Array:
        k1 = slope(x)
        k2 = slope(x + _STEP / 2 * k1)
        k3 = slope(x + _STEP / 2 * k2)
        return x + _STEP / 6 * (k1 + 2 * (k2 + k3) + slope(x + _STEP * k3))

    def advance(x: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, _SUBSTEPS, substep, x)

    process, measurement = jnp.diag(theta[3:6]), theta[6] * jnp.eye(3)
    model = ParamsNLGSSM(advance(start), process, advance, process, lambda x: x, measurement)
    return unscented_kalman_filter(model, values, _SIGMA_POINTS, output_fields=[]).marginal_loglik


def batched(
    likelihood: Likelihood, start: np.ndarray, values: np.ndarray
) -> Callable[[np.ndarray], np.ndarray]:
    compiled = jax.jit(jax.vmap(likelihood, (0, None, None)))
    data = jnp.asarray(start), jnp.asarray(values)
    return lambda thetas: np.asarray(compiled(thetas, *data))


def log_posterior(
    likelihood: Likelihood, variances: int, start: np.ndarray
) -> Callable[[jax.Array, jax.Array], jax.Array]:
    """Of a position that ends on log variances, under half-normal priors, with the Jacobian."""

    def density(position: jax.Array, values: jax.Array) -> jax.Array:
        logs = position[-variances:]
        theta = jnp.concatenate([position[:-variances], jnp.exp(logs)])
        prior = jnp.sum(logs - jnp.exp(2 * logs) / 2 + math.log(2 / math.pi) / 2)
        value = likelihood(theta, jnp.asarray(start), values) + prior
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    return density
