"""Measured CPU cost against the number of samples n and of states d, beside the paper's counts.

Run: python benchmarks/cost_scaling.py
"""

import functools
import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from sysid_core import Map, Model, Records, flops, log_likelihood
from sysid_core.baselines import dmd
from sysid_core.baselines.sparse import library, sequential_thresholding
from sysid_core.models.linear import linear

SAMPLES, STATES = (100, 400, 1600), (2, 3, 4, 6)
BASE_N, BASE_D = 400, 2
LANES, RECORDS, DEGREE = 1024, 32, 3


def seconds(work: Callable[[], object]) -> float:
    """The best of three CPU times, after a first call that compiles."""
    work()
    times = []
    for _ in range(3):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return min(times)


def noise(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape)


@functools.cache
def filter_model(d: int, unscented: bool) -> Model:
    """The same linear system; written as plain functions, it goes through sigma points."""
    model = replace(linear([f"x{k}" for k in range(d)]), initial_state=np.zeros(d))
    if not unscented:
        return model
    return replace(
        model, dynamics=Map(lambda x, p: p.A @ x), observation=lambda x, p: x, channels=model.states
    )


def likelihood(n: int, d: int, unscented: bool) -> tuple[float, float]:
    model, records = filter_model(d, unscented), Records(noise(n, d), np.arange(1.0, n + 1))
    theta = np.hstack([0.3 * noise(LANES, d * d) / d**0.5, np.ones((LANES, 2))])
    if not np.isfinite(log_likelihood(model, records, theta)).all():
        raise SystemExit("a filter blew up, so its time would mean nothing")
    count = flops.unscented(n, d, d, d * (2 * d - 1), 0) if unscented else flops.kalman(n, d, d)
    return seconds(lambda: log_likelihood(model, records, theta)) / LANES, count


def decomposition(n: int, d: int) -> tuple[float, float]:
    y = noise(RECORDS, n, d)
    return seconds(lambda: dmd(y)) / RECORDS, flops.dmd(n, d)


def regression(n: int, d: int) -> tuple[float, float]:
    """One pass, as the paper counts it: a threshold of zero drops nothing."""
    states, rates = noise(2, n - 1, d)
    terms = library(states, DEGREE)
    cost = seconds(lambda: [sequential_thresholding(terms, rates, [0.0]) for _ in range(RECORDS)])
    return cost / RECORDS, flops.sparse_regression(n, d, d * terms.shape[1])


METHODS = {
    "Kalman": functools.partial(likelihood, unscented=False),
    "Unscented": functools.partial(likelihood, unscented=True),
    "DMD": decomposition,
    "Sparse regression": regression,
}


def main() -> None:
    along_n, along_d = [(n, BASE_D) for n in SAMPLES], [(BASE_N, d) for d in STATES]
    sizes = list(dict.fromkeys(along_n + along_d))
    costs = {name: {size: cost(*size) for size in sizes} for name, cost in METHODS.items()}

    print("| Method | n | d | CPU µs | Flops | Flops per ns | Time / DMD's | Flops / DMD's |")
    print("|---" * 8 + "|")
    for name, by_size in costs.items():
        for (n, d), (cost, count) in by_size.items():
            peer_cost, peer_count = costs["DMD"][n, d]
            print(
                f"| {name} | {n} | {d} | {cost * 1e6:.1f} | {count:,.0f} | {count / cost / 1e9:.2f}"
                f" | {cost / peer_cost:.2f} | {count / peer_count:.1f} |"
            )
    print("\n| Method | Time in n | Flops in n | Time in d | Flops in d |\n" + "|---" * 5 + "|")
    for name, by_size in costs.items():
        exponents = [
            np.polyfit(np.log(axis), np.log([by_size[size] for size in line]), 1)[0]
            for axis, line in ((SAMPLES, along_n), (STATES, along_d))
        ]
        print(f"| {name} | " + " | ".join(f"{e:.2f}" for e in np.concatenate(exponents)) + " |")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
