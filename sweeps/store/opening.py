"""Open a store of either kind."""

from typing import TYPE_CHECKING

from sweeps.store.format import is_fit
from sweeps.store.places import Location
from sweeps.store.reading import Sweep

if TYPE_CHECKING:
    from sweeps.fitting.result import Fit


def open_store(store: Location) -> "Sweep | Fit":
    """Open the store of a sweep, or of a fit, for reading."""
    if is_fit(store):
        from sweeps.fitting.result import open_fit

        return open_fit(store)
    return Sweep(store)
