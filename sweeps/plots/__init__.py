"""Static figures of a sweep. Matplotlib is imported only when something is plotted."""

from os import PathLike
from pathlib import Path

from sweeps.aggregate import check_aggregate
from sweeps.errors import SweepError

__all__ = ["plot"]

_PNG_DPI = 130


def plot(
    store: str | PathLike[str], out: str | PathLike[str], *, aggregate: str = "paper"
) -> list[Path]:
    """Draw the sweep in `store` into the folder `out`, as PNG and PDF, and return the files.

    `aggregate` reduces errors over realizations: "paper" (the mean without each method's largest),
    "mean" or "median". Each combination of further axes gets its own figures.
    """
    from sweeps.plots.registry import FIGURE_MAKERS
    from sweeps.plots.view import views
    from sweeps.store.reading import open_sweep

    check_aggregate(aggregate)
    started = [view for view in views(open_sweep(store), aggregate) if view.done.any()]
    if not started:
        raise SweepError(
            f"{store} has no finished realization to plot. Plot it after `sweeps run` has "
            "finished a block."
        )
    folder, written = Path(out).expanduser(), []
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for view in started:
            for make in FIGURE_MAKERS:
                for name, figure in make(view):
                    png, pdf = (folder / f"{name}{view.suffix}.{kind}" for kind in ("png", "pdf"))
                    figure.savefig(png, dpi=_PNG_DPI)
                    figure.savefig(pdf, metadata={"CreationDate": None})
                    written += [png, pdf]
    except OSError as error:
        raise SweepError(
            f"Cannot write figures to {folder}: {error.strerror or error}. "
            "Choose a folder that you can write to."
        ) from error
    return written
