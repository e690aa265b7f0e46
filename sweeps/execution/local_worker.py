"""Loaded by each worker of a local cluster when it starts."""

import signal


def dask_setup(worker: object) -> None:
    # A terminal sends Ctrl-C to every process. Only the client should act on it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
