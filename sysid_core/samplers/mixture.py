"""A jump to a fresh draw from a fitted mixture, then a random-walk step (Tierney, 1994).

The jump does the mixing: the mixture's Student-t components follow the funnel between the noise
variances and the dynamics. The walk keeps the chain moving wherever the mixture fits badly.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sysid_core.kernel import Random, as_array, where
from sysid_core.matrices import lower_triangle
from sysid_core.samplers.chains import Chain


class Proposal(NamedTuple):
    walk: Any  # (size, size): lower factor of the walk's covariance
    means: Any  # (components, size); the components are equally likely
    factors: Any  # (components, size, size), lower
    heights: Any  # (components,): proportional to each one's density at its mean


def degrees_of_freedom(size: int) -> int:
    """Heavy tails waste more proposals the more dimensions there are."""
    return 2 * max(2, size // 3)


def step(
    chain: Chain, proposal: Proposal, log_density: Callable[[np.ndarray], Any], random: Random
) -> tuple[Chain, Any]:
    position = _draw(proposal, random)
    target = Chain(position, log_density(position))
    ratio = np.exp(target.log_density - chain.log_density) * _density(proposal, chain.position)
    jumped = random.uniform() * _density(proposal, position) < ratio
    chain = where(jumped, target, chain)

    # Any symmetric step will do, and a uniform one costs a fraction of a normal one.
    kick = as_array([math.sqrt(12) * (random.uniform() - 0.5) for _ in position])
    position = chain.position + lower_triangle(proposal.walk) @ kick
    target = Chain(position, log_density(position))
    walked = random.uniform() <= np.exp(target.log_density - chain.log_density)
    return where(walked, target, chain), as_array([walked, jumped])


def _draw(proposal: Proposal, random: Random) -> np.ndarray:
    components, size = proposal.means.shape
    pick, chosen = components * random.uniform(), (proposal.means[0], proposal.factors[0])
    for k in range(1, components):
        chosen = where(pick > k, (proposal.means[k], proposal.factors[k]), chosen)
    freedom = degrees_of_freedom(size)
    chi_square = -2 * np.log(math.prod(random.uniform() for _ in range(freedom // 2)))
    stretch = np.sqrt(freedom / chi_square)
    return chosen[0] + stretch * (lower_triangle(chosen[1]) @ random.normal(size))


def _density(proposal: Proposal, position: np.ndarray) -> Any:
    freedom, total = degrees_of_freedom(len(position)), 0.0
    whole, half = divmod(freedom + len(position), 2)
    for mean, factor, height in zip(
        proposal.means, proposal.factors, proposal.heights, strict=True
    ):
        white = position - mean
        for k in range(len(white)):
            white[k] = (white[k] - factor[k, :k] @ white[:k]) / factor[k, k]
        closeness = freedom / (freedom + white @ white)
        total = total + height * closeness**whole * (np.sqrt(closeness) if half else 1.0)
    return total
