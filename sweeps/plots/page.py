"""The frame that figures share, laid out in inches: a layout engine would draw it twice."""

import textwrap

import numpy as np
from matplotlib.artist import Artist
from matplotlib.figure import Figure

_LEFT, _RIGHT, _TOP, _BOTTOM = 0.85, 1.35, 0.8, 1.0
_GAP_ACROSS, _GAP_DOWN = 0.3, 0.5
_CAPTION_LINE, _CAPTION_CHARACTERS_PER_INCH = 0.17, 13


def new_page(
    title: str,
    caption: str,
    rows: int,
    columns: int,
    *,
    left: float = _LEFT,
    right: float = _RIGHT,
) -> tuple[Figure, np.ndarray]:
    """A titled figure and its `axes[row, column]`, with room below for `add_legend`."""
    panel_width = max(2.9, 6.2 / columns)
    panel_height = 3.2 if rows == 1 else 2.3
    width = left + columns * panel_width + (columns - 1) * _GAP_ACROSS + right
    printable = "".join(c if c.isprintable() else " " for c in caption)
    lines = textwrap.wrap(printable, int(_CAPTION_CHARACTERS_PER_INCH * (width - 1)), max_lines=4)
    top = _TOP + _CAPTION_LINE * len(lines)
    height = top + rows * panel_height + (rows - 1) * _GAP_DOWN + _BOTTOM

    figure = Figure(figsize=(width, height))
    margins = {
        "left": left / width,
        "right": 1 - right / width,
        "top": 1 - top / height,
        "bottom": _BOTTOM / height,
        "wspace": _GAP_ACROSS / panel_width,
        "hspace": _GAP_DOWN / panel_height,
    }
    axes = figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins)
    figure.text(_LEFT / width, 1 - 0.32 / height, title, size=13, weight="bold", parse_math=False)
    figure.text(
        _LEFT / width,
        1 - 0.43 / height,
        "\n".join(lines),
        size=9,
        color="0.3",
        va="top",
        parse_math=False,
    )
    return figure, axes


def add_legend(figure: Figure, entries: dict[str, Artist]) -> None:
    """Explain the marks that were used, under the panels."""
    if entries:
        figure.legend(
            list(entries.values()),
            list(entries),
            loc="lower center",
            ncols=min(len(entries), int(figure.get_figwidth() / 2.6)),
            frameon=False,
            fontsize=9,
            borderaxespad=0.1,
        )
