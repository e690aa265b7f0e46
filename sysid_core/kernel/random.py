"""One random stream per lane: xoshiro256++ (Blackman and Vigna, 2021), the same on both paths."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from sysid_core.kernel.graph import current_graph
from sysid_core.kernel.symbols import Symbol, as_array

_ALL_BITS = 2**64 - 1


@dataclass(frozen=True)
class Streams:
    """A kernel argument: (lanes, 4) words of generator state, which the launch advances."""

    words: np.ndarray

    @classmethod
    def seeded(cls, generators: Iterable[np.random.Generator], lanes_each: int) -> "Streams":
        words = [g.integers(1, 2**64, (lanes_each, 4), dtype=np.uint64) for g in generators]
        return cls(np.concatenate(words))


class Random:
    """What a lane function receives in place of `Streams`."""

    def uniform(self) -> Any:
        """A draw from (0, 1]."""
        raise NotImplementedError

    def normal(self, size: int) -> np.ndarray:
        draws = []
        for _ in range(math.ceil(size / 2)):
            radius, angle = np.sqrt(-2 * np.log(self.uniform())), math.tau * self.uniform()
            draws += [radius * np.cos(angle), radius * np.sin(angle)]
        return as_array(draws[:size])


class TracedRandom(Random):
    def __init__(self, buffer: int) -> None:
        self._buffer = buffer

    def uniform(self) -> Symbol:
        return Symbol(current_graph().effect("uniform", detail=self._buffer))


class FloatRandom(Random):
    def __init__(self, words: np.ndarray) -> None:
        self._words = words

    def uniform(self) -> float:
        a, b, c, d = self._words.tolist()
        bits = (_rotate(a + d & _ALL_BITS, 23) + a) & _ALL_BITS
        c, d = c ^ a, d ^ b
        self._words[:] = [a ^ d, b ^ c, c ^ (b << 17 & _ALL_BITS), _rotate(d, 45)]
        return 1.0 - (bits >> 12) / 2**52


def _rotate(word: int, places: int) -> int:
    return (word << places | word >> 64 - places) & _ALL_BITS
