"""The figure makers. A new kind of figure is one file with a `figures` function, listed here."""

from collections.abc import Callable, Iterator

from matplotlib.figure import Figure

from sweeps.plots import convergence, coverage, distribution, mse, ratios
from sweeps.plots.closeups import eigenvalues, fields, paths, portraits, posteriors
from sweeps.plots.closeups.subject import Subject
from sweeps.plots.view import View

FigureMaker = Callable[[View], Iterator[tuple[str, Figure]]]
"""Yields a file name's stem and its figure; yields nothing if the view has nothing to show."""

FIGURE_MAKERS: tuple[FigureMaker, ...] = (
    ratios.figures,
    mse.figures,
    coverage.figures,
    convergence.figures,
    distribution.figures,
)

CLOSE_UP_MAKERS: tuple[Callable[[Subject], Iterator[tuple[str, Figure]]], ...] = (
    paths.figures,
    eigenvalues.figures,
    posteriors.figures,
    portraits.figures,
    fields.figures,
)
