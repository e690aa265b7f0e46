"""Bayesian system identification against its baselines, swept over grids of conditions."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sweeps.errors import SweepError
    from sweeps.execution.dry_run import estimate
    from sweeps.execution.runner import run
    from sweeps.explorer.live.server import explore
    from sweeps.explorer.offline.writing import report
    from sweeps.fitting.entry import fit
    from sweeps.fitting.result import Fit
    from sweeps.plots import plot
    from sweeps.store.claim import cancel
    from sweeps.store.opening import open_store as open
    from sweeps.store.reading import Status, Sweep, status
    from sweeps.study.builtin import init, list_studies
    from sweeps.study.loading import load_study
    from sweeps.study.schema import Study

__all__ = [
    "Fit",
    "Status",
    "Study",
    "Sweep",
    "SweepError",
    "cancel",
    "estimate",
    "explore",
    "fit",
    "init",
    "list_studies",
    "load_study",
    "open",
    "plot",
    "report",
    "run",
    "status",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "Fit": "fitting.result:Fit",
    "Status": "store.reading:Status",
    "Study": "study.schema:Study",
    "Sweep": "store.reading:Sweep",
    "SweepError": "errors:SweepError",
    "cancel": "store.claim:cancel",
    "estimate": "execution.dry_run:estimate",
    "explore": "explorer.live.server:explore",
    "fit": "fitting.entry:fit",
    "init": "study.builtin:init",
    "list_studies": "study.builtin:list_studies",
    "load_study": "study.loading:load_study",
    "open": "store.opening:open_store",
    "plot": "plots:plot",
    "report": "explorer.offline.writing:report",
    "run": "execution.runner:run",
    "status": "store.reading:status",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'sweeps' has no attribute {name!r}")
    module, attribute = _HOMES[name].split(":")
    return getattr(import_module(f"sweeps.{module}"), attribute)


def __dir__() -> list[str]:
    return __all__
