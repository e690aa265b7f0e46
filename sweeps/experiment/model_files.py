"""Load a user's model from `file.py:name`. This runs the file, so only a user may ask for it."""

import functools
import hashlib
import sys
import types
from pathlib import Path

from sweeps.errors import SweepError
from sweeps.study.loading import FILE_REFERENCE
from sweeps.study.text import read_text
from sysid_core import Model
from sysid_core.checking import locate


def is_file_reference(name: str) -> bool:
    return FILE_REFERENCE.fullmatch(name) is not None


def load_model(reference: str) -> Model:
    """The same text always gives the same object, and with it the same compiled kernels."""
    path, _, name = reference.rpartition(":")
    contents = vars(_run_file(path, read_text(Path(path))))
    models = [key for key, value in contents.items() if isinstance(value, Model)]
    if name not in models:
        found = f"It defines {', '.join(models)}." if models else f"Add `{name} = Model(...)`."
        raise SweepError(f"{path} has no Model named {name!r}. {found}")
    return contents[name]


@functools.lru_cache(maxsize=32)
def _run_file(path: str, source: str) -> types.ModuleType:
    module = types.ModuleType(f"_model_{hashlib.sha256(source.encode()).hexdigest()[:16]}")
    module.__file__ = path
    # Dataclasses look their module up by name.
    sys.modules[module.__name__] = module
    try:
        exec(compile(source, path, "exec"), vars(module))
    except SyntaxError as error:
        raise SweepError(f"{path}, line {error.lineno or 1}: {error.msg}") from None
    except (Exception, SystemExit) as error:
        raise SweepError(f"{locate(error) or path}: {type(error).__name__}: {error}") from None
    return module
