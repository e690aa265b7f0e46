"""The state of a chain, and the compiled loop that advances it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from sysid_core.density import FULL_GROUP, Density, LaneDensity
from sysid_core.kernel import Random, Streams, repeat, scan
from sysid_core.kernel.trees import map_leaves


class Chain(NamedTuple):
    position: Any  # (parameters,)
    log_density: Any


Step = Callable[[Chain, Any, Callable[[np.ndarray], Any], Random], tuple[Chain, Any]]
"""`step(chain, proposal, log_density, random)` gives the next state and two acceptance flags."""


def advance(
    density: Density,
    step: Step,
    chains: Chain,
    proposal: Any,
    data: Any,
    streams: Streams,
    draws: int,
    thin: int,
) -> tuple[Chain, np.ndarray]:
    """Keep every `thin`-th state, as (lanes, draws, ...); also the acceptance rates (lanes, 2)."""
    kernel = density.kernel(_run, step)
    kept: list[Chain] = []
    accepted = np.zeros((len(chains.position), 2))

    def run(first: int, last: int) -> None:
        start = Chain(*(field[:, -1] for field in kept[-1])) if kept else chains
        counts, piece = kernel(start, proposal, data, streams, last - first, thin)
        kept.append(piece)
        accepted[:] += counts

    rows = 1 if data is None else data.rows.value.array.shape[1]
    density.pace.in_pieces(draws, thin * rows * max(len(accepted), FULL_GROUP), run)
    return map_leaves(_joined, *kept), accepted / (draws * thin)


def _joined(*pieces: np.ndarray) -> np.ndarray:
    """In memory, each parameter's draws lie together: NumPy is slow along a short last axis."""
    lanes, _, *rest = pieces[0].shape
    joined = np.empty((*rest, lanes, sum(piece.shape[1] for piece in pieces)))
    return np.concatenate(pieces, axis=1, out=np.moveaxis(joined, (-2, -1), (0, 1)))


def _run(
    log_density: LaneDensity,
    step: Step,
    chain: Chain,
    proposal: Any,
    data: Any,
    random: Random,
    draws: Any,
    thin: Any,
) -> tuple[Any, Chain]:
    def iterate(state: tuple[Chain, Any]) -> tuple[Chain, Any]:
        moved, flags = step(state[0], proposal, lambda z: log_density(z, data), random)
        return moved, state[1] + flags

    def draw(state: tuple[Chain, Any], _: Any) -> tuple[Any, Chain]:
        state = repeat(thin, iterate, state)
        return state, state[0]

    (_, accepted), kept = scan(draw, (chain, np.zeros(2)), draws)
    return accepted, kept
