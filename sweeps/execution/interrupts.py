"""Hold Ctrl-C and SIGTERM back while local workers start."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from multiprocessing import resource_tracker
from types import FrameType


@contextmanager
def interrupts_held() -> Iterator[None]:
    """Act on a first signal after the block, since Dask cannot close a half-started cluster.

    A second signal acts at once. Processes started in the block never see Ctrl-C, which a terminal
    sends them too, and which would otherwise end their imports in a traceback.
    """
    held: list[Callable[[], object]] = []

    def hold(handler: Callable[..., object], number: int, frame: FrameType | None) -> None:
        if held:
            handler(number, frame)
        else:
            held.append(partial(handler, number, frame))

    with ExitStack() as undo:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if callable(handler := signal.getsignal(number)):
                    signal.signal(number, partial(hold, handler))
                    undo.callback(signal.signal, number, handler)
        if hasattr(signal, "pthread_sigmask"):
            # Started later, the tracker would clear the mask that new threads and children inherit.
            resource_tracker.ensure_running()
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            undo.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        yield
    for act in held:
        act()
