"""The error that bad models and data raise, and where in a user's code it arose."""

import sysconfig
import traceback
from pathlib import Path

_LIBRARIES = (str(Path(__file__).parent), *(sysconfig.get_path(n) for n in ("stdlib", "purelib")))


class ModelError(ValueError):
    """A model, or the data given to it, cannot be used. The message says what to change."""


def locate(error: BaseException) -> str | None:
    """The innermost line of the user's own code that the error passed through."""
    frames = traceback.extract_tb(error.__traceback__)[1:]
    own = [frame for frame in frames if not frame.filename.startswith((*_LIBRARIES, "<"))]
    return f"{own[-1].filename}, line {own[-1].lineno}" if own else None
