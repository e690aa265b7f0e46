"""Get a Dask client: the caller's own, one for a running scheduler, or a new local cluster's."""

import logging
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib.machinery import ModuleSpec

from dask.system import CPU_COUNT
from distributed import Client, LocalCluster
from distributed.comm import get_address_host

from sweeps.errors import SweepError

LOOPBACK = "127.0.0.1"
CONNECT_SECONDS = 10
MAX_LOCAL_WORKERS = max(64, 2 * CPU_COUNT)


def check_choice(workers: int | None, scheduler: str | None, client: Client | None) -> None:
    choices = {"workers": workers, "scheduler": scheduler, "client": client}
    if len(given := [name for name, value in choices.items() if value is not None]) > 1:
        raise SweepError(f"Give only one of {' and '.join(given)}: each chooses the cluster.")
    if workers is not None and not 1 <= workers <= MAX_LOCAL_WORKERS:
        raise SweepError(
            f"workers must be from 1 to {MAX_LOCAL_WORKERS}, not {workers}. "
            f"This machine has {CPU_COUNT} cores."
        )


def local_workers(workers: int | None, tasks: int) -> int:
    return max(1, min(workers or CPU_COUNT, tasks))


@contextmanager
def connect(
    workers: int | None, scheduler: str | None, client: Client | None, tasks: int
) -> Iterator[Client]:
    """Whatever is started here is closed here; a caller's client stays open."""
    with ExitStack() as stack:
        if client is not None:
            yield client
        elif scheduler is not None:
            yield stack.enter_context(_remote_client(scheduler))
        else:
            stack.enter_context(_main_module_not_rerun())
            cluster = stack.enter_context(_local_cluster(local_workers(workers, tasks)))
            yield stack.enter_context(Client(cluster, set_as_default=False))


def _remote_client(address: str) -> Client:
    try:
        # Given a malformed address, Client hangs in its own clean-up.
        get_address_host(address)
        return Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise SweepError(
            f"Cannot reach a Dask scheduler at {address!r} ({error}). Check that it is running "
            "and that the address looks like tcp://HOST:8786."
        ) from None


def _local_cluster(workers: int) -> LocalCluster:
    with warnings.catch_warnings():
        # Dask then takes a free port, and the link that we print has it.
        warnings.filterwarnings("ignore", message="Port 8787 is already in use")
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host=LOOPBACK,
            dashboard_address=f"{LOOPBACK}:8787",
            worker_dashboard_address=None,
            preload=["sweeps.execution.local_worker"],
            silence_logs=logging.CRITICAL,
        )


@contextmanager
def _main_module_not_rerun() -> Iterator[None]:
    """Let a script start workers without an `if __name__ == "__main__"` guard.

    multiprocessing runs the main module again in each child, unless it is named `__main__`.
    Our tasks need nothing from it.
    """
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    main.__spec__ = ModuleSpec("__main__", None)
    try:
        yield
    finally:
        main.__spec__ = spec
