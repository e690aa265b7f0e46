"""Cut compiled work into calls that are short enough to let Ctrl-C through."""

import time
from collections.abc import Callable
from typing import Any

_SECONDS_PER_CALL = 0.2


class Pace:
    """How fast some kind of work has gone. It decides where work is cut, never its result."""

    def __init__(self) -> None:
        self._cost_per_second = 0.0

    def in_pieces(self, total: int, cost: float, work: Callable[[int, int], Any]) -> None:
        """Call `work(first, last)` over range(total). `cost` is one item's, in any fixed unit."""
        done = 0
        while done < total:
            size = max(1, int(self._cost_per_second * _SECONDS_PER_CALL / cost))
            started, last = time.perf_counter(), min(total, done + size)
            work(done, last)
            self._cost_per_second = cost * (last - done) / max(time.perf_counter() - started, 1e-7)
            done = last
