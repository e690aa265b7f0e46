"""One realization of a store, as arrays to draw. No plotting here."""

from sweeps.closeup.choosing import Choice, Ranking, choices, rank
from sweeps.closeup.realization import CloseUp
from sweeps.closeup.spectra import Spectra, spectra
from sweeps.closeup.states import StatePaths, long_runs, state_paths
from sweeps.closeup.stored import Chains

__all__ = [
    "Chains",
    "Choice",
    "CloseUp",
    "Ranking",
    "Spectra",
    "StatePaths",
    "choices",
    "long_runs",
    "rank",
    "spectra",
    "state_paths",
]
