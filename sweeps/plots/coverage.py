"""How often the 95% predictive band holds the truth."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from sweeps.plots.panels import Panel, panel_figure
from sweeps.plots.scales import Scale
from sweeps.plots.view import View

_SCALE = Scale(
    "coverage (%)",
    np.linspace(80, 100, 9),
    "viridis",
    extend="min",
    reference=95,
    reference_label="nominal 95%",
)


def figures(view: View) -> Iterator[tuple[str, Figure]]:
    """Mean coverage in each window, if the sweep has posteriors."""
    if not (view.varying and view.has_posteriors):
        return
    percent = 100 * view["coverage"].where(view.done).mean("realization")
    panels = [Panel(window, percent.sel(window=window).values) for window in view.windows]
    title = "Coverage of the 95% predictive band"
    note = "Share of true states inside the band; below 95% the band is too narrow."
    yield "coverage", panel_figure(view, title, panels, _SCALE, columns=2, note=note)
