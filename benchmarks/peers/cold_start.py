"""One Lorenz posterior, from starting Python with nothing compiled to an equal ESS."""

import compileall
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import sysid_core
from benchmarks.peers import problems, with_blackjax, with_dynamax
from benchmarks.peers.agreement import bulk_ess, same_log_densities, same_means
from benchmarks.peers.table import Row, Seconds, Size, duration, speed_row
from benchmarks.peers.timing import timed_process
from sysid_core import log_likelihood

_WORK = "one Lorenz posterior, cold process to equal ESS"
_LONGEST_SECONDS = 120.0
_TURNS = 3


def lorenz(size: Size) -> Iterator[Row]:
    problem = problems.lorenz()
    records, thetas = problem.records, problem.thetas(4)
    theirs = with_dynamax.batched(with_dynamax.lorenz, problem.start, records.values[0])(thetas)
    same_log_densities("dynamax", log_likelihood(problem.model, records, thetas), theirs)

    # pip gave the peers their bytecode. A checkout gets its own only where Python may write it.
    compileall.compile_dir(Path(sysid_core.__file__).parent, quiet=1)
    given = {"values": records.values, "times": records.times, "start": problem.start}
    our_draws, ours = _cold("ours", given, _LONGEST_SECONDS)
    ess = 50 if size is Size.SMOKE else bulk_ess(our_draws).min()
    given |= dict(zip(("modes", "factors"), problem.modes(1), strict=True), ess=ess)

    # An algorithm is stopped once it can no longer be the fastest.
    finished: dict[str, Seconds] = {}
    notes = [f"to a worst-parameter ESS of {ess:.0f}"]
    for name in list(with_blackjax.ALGORITHMS)[: 1 if size is Size.SMOKE else None]:
        limit = min((seconds.cpu for seconds in finished.values()), default=_LONGEST_SECONDS)
        try:
            draws, finished[name] = _cold(name, given, limit + 1)
        except TimeoutError:
            notes.append(f"{name} was stopped after {duration(limit + 1)}")
            continue
        agreement = same_means(name, our_draws, draws)
        notes.append(f"{name} took {duration(finished[name].cpu)}, and {agreement}")
    if not finished:
        yield Row(_WORK, "blackjax on dynamax", duration(ours.cpu), note="; ".join(notes))
        return
    best = min(finished, key=finished.__getitem__)
    turns = [
        [_cold(side, given, _LONGEST_SECONDS)[1] for side in ("ours", best)]
        for _ in range(1 if size is Size.SMOKE else _TURNS)
    ]
    ours, theirs = (Seconds(*medians) for medians in np.median(turns, axis=0).tolist())
    notes.append(f"the row has the medians of {len(turns)} further runs of each side")
    yield speed_row(_WORK, f"blackjax {best} on dynamax", ours, theirs, 10, "; ".join(notes))


def _cold(side: str, given: dict[str, np.ndarray], timeout: float) -> tuple[np.ndarray, Seconds]:
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "problem.npz"), **given)
        command = [sys.executable, "-m", "benchmarks.peers.cold_process", folder, side]
        seconds = timed_process(command, timeout=timeout, SYSID_CACHE_DIR=folder)
        with np.load(Path(folder, "result.npz")) as result:
            return result["draws"], Seconds(*(x - float(result["uncounted"]) for x in seconds))
