"""CPU time of `sweeps.fit`, from a CSV file to the finished result, against the number of rows."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import signal

import sweeps


def write_record(path: Path, rows: int) -> None:
    """A lightly damped oscillator, driven by noise and measured with noise."""
    rng = np.random.default_rng(0)
    state = signal.lfilter([1], [1, -0.98 * np.exp(0.3j)], rng.normal(0, 0.1, (rows, 2)) @ [1, 1j])
    y = np.c_[state.real, state.imag] + rng.normal(0, 0.1, (rows, 2))
    np.savetxt(path, np.c_[0.01 * np.arange(rows), y], "%.6f", ",", header="t,x,v", comments="")


def seconds(rows: int) -> float:
    with tempfile.TemporaryDirectory() as folder:
        write_record(path := Path(folder, "data.csv"), rows)
        started = time.process_time()
        fit = sweeps.fit(path, quiet=True)
    spent = time.process_time() - started
    print(f"{rows:>7,} rows: {spent:.1f} s, converged {fit.converged}, modes {fit.modes}")
    return spent


if __name__ == "__main__":
    times = [seconds(int(rows)) for rows in sys.argv[1:] or (100, 10_000, 100_000)]
    print(f"The last two differ by a factor {times[-1] / times[-2]:.1f}")
