"""blackjax's samplers on a batch of posteriors, with all chains in one `jit(vmap(scan))`.

A posterior's chains are tuned together between short legs. That needs one compilation and fewer
iterations than `window_adaptation`, which tunes each chain from its own draws.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

Density = Callable[[jax.Array], jax.Array]

# A batch waits for its deepest tree. Of the limits 2 to 5, this gives the most ESS per second.
MOST_DOUBLINGS = 3
_DEGREES_OF_FREEDOM = 5
_DRAWS_THE_HESSIAN_IS_WORTH = 20


class Tuning(NamedTuple):
    mean: Any
    factor: Any  # Lower Cholesky factor of the covariance.
    step: Any


def _nuts(density: Density, tuning: Tuning) -> Any:
    covariance = tuning.factor @ tuning.factor.T
    return blackjax.nuts(density, tuning.step, covariance, max_num_doublings=MOST_DOUBLINGS)


def _random_walk(density: Density, tuning: Tuning) -> Any:
    return blackjax.normal_random_walk(density, tuning.step * tuning.factor)


def _independence(density: Density, tuning: Tuning) -> Any:
    """Student's t proposals, whatever the chain's position."""

    def propose(key: jax.Array) -> jax.Array:
        size = len(tuning.mean)
        normals = jax.random.normal(key, (size + _DEGREES_OF_FREEDOM,))
        return tuning.mean + tuning.factor @ normals[:size] / jnp.mean(normals[size:] ** 2) ** 0.5

    def log_proposal(_: Any, to: Any) -> jax.Array:
        white = solve_triangular(tuning.factor, to.position - tuning.mean, lower=True)
        return (
            -(_DEGREES_OF_FREEDOM + len(white)) / 2 * jnp.log1p(white @ white / _DEGREES_OF_FREEDOM)
        )

    return blackjax.irmh(density, propose, log_proposal)


class Algorithm(NamedTuple):
    make: Callable[[Density, Tuning], Any]
    acceptance: float  # What the step is tuned to.
    first_step: float
    leg: int  # Iterations in one call.
    warmup_legs: int


ALGORITHMS = {
    "independence Metropolis": Algorithm(_independence, 0.0, 1.0, 40, 3),
    "random-walk Metropolis": Algorithm(_random_walk, 0.25, 0.8, 100, 4),
    "NUTS": Algorithm(_nuts, 0.8, 0.3, 20, 6),
}


class Chains:
    """Chains that start at the modes (posterior, parameter), with inverse Hessians as given."""

    def __init__(
        self,
        algorithm: Algorithm,
        log_posterior: Callable[[jax.Array, jax.Array], jax.Array],
        values: np.ndarray,
        modes: np.ndarray,
        factors: np.ndarray,
        chains: int,
    ) -> None:
        def leg(key: jax.Array, position: jax.Array, tuning: Tuning, record: jax.Array) -> Any:
            sampler = algorithm.make(lambda z: log_posterior(z, record), tuning)

            def iterate(state: Any, key: jax.Array) -> Any:
                state, info = sampler.step(key, state)
                return state, (state.position, info.acceptance_rate)

            keys = jax.random.split(key, algorithm.leg)
            return jax.lax.scan(iterate, sampler.init(position), keys)[1]

        self._algorithm, self._values = algorithm, values
        self._leg = jax.jit(jax.vmap(jax.vmap(leg, (0, 0, None, None))))
        self._random = np.random.default_rng(1)
        self._positions = np.repeat(modes[:, None], chains, axis=1)
        self._laplace = factors @ factors.mT
        steps = np.full(len(modes), algorithm.first_step)
        self._tuning = Tuning(modes, np.linalg.cholesky(self._laplace), steps)

    def warm_up(self) -> None:
        legs = []
        for done in range(self._algorithm.warmup_legs):
            draws, acceptance = self._advance()
            legs.append(draws)
            pooled = np.concatenate(legs[len(legs) // 3 :], axis=2)
            pooled = pooled.reshape(len(pooled), -1, pooled.shape[-1])
            centred = pooled - pooled.mean(axis=1, keepdims=True)
            covariance = centred.mT @ centred + _DRAWS_THE_HESSIAN_IS_WORTH * self._laplace
            covariance /= pooled.shape[1] + _DRAWS_THE_HESSIAN_IS_WORTH
            miss = acceptance.mean(axis=(1, 2)) - self._algorithm.acceptance
            step = self._tuning.step * np.exp(2 * miss / np.sqrt(1 + done))
            self._tuning = Tuning(pooled.mean(axis=1), np.linalg.cholesky(covariance), step)

    def draw(self, legs: int) -> np.ndarray:
        """(posterior, chain, draw, parameter), without thinning."""
        return np.concatenate([self._advance()[0] for _ in range(legs)], axis=2)

    def _advance(self) -> tuple[np.ndarray, np.ndarray]:
        keys = self._random.integers(2**32, size=(*self._positions.shape[:2], 2), dtype=np.uint32)
        result = self._leg(keys, self._positions, self._tuning, self._values)
        draws, acceptance = map(np.asarray, result)
        self._positions = draws[:, :, -1]
        return draws, acceptance
