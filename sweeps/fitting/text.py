"""A fit, as plain text."""

import math
import textwrap

import pandas as pd

from sweeps.fitting.result import Fit
from sweeps.wording import count_of

_WIDTH = 100


def describe(fit: Fit) -> str:
    parts = [parameter_cells(fit.parameters).to_string(col_space=7)]
    if any(mode["period"] or mode["decay_rate"] for mode in fit.modes or ()):
        unit = fit.tree.attrs["time_unit"] or "the data's own unit"
        rows = [[_number(mode["period"]), _number(mode["decay_rate"])] for mode in fit.modes or ()]
        table = pd.DataFrame(rows, range(1, len(rows) + 1), ["period", "decay rate"])
        parts.append(f"Modes (posterior medians; time in {unit})\n{table.to_string()}")
    if fit.held_out is not None:
        samples = count_of(fit["held_out/sample"].size, "sample")
        parts.append(
            f"Forecast error (RMS) on the last {samples}, which these fits did not see\n"
            + fit.held_out.map(_number).to_string()
        )
    verdicts = [f"Warning: {warning}" for warning in fit.warnings]
    verdicts = ["The chains have converged."] * fit.converged + verdicts
    parts.append("\n".join(textwrap.fill(v, _WIDTH, subsequent_indent="  ") for v in verdicts))
    return printable("\n\n".join(parts))


def printable(text: str) -> str:
    """Column names come from users' files, and must not steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in text)


def parameter_cells(parameters: pd.DataFrame) -> pd.DataFrame:
    rows = []
    for _, row in parameters.iterrows():
        ratio = abs(row["mean"]) / row["sd"] if 0 < row["sd"] < math.inf else 1.0
        # Enough digits to show the uncertainty.
        digits = min(3 + int(math.log10(max(ratio, 1))), 12) if math.isfinite(ratio) else 3
        cells = {name: _number(value, digits) for name, value in row.items()}
        cells["sd"] = _number(row["sd"], 2)
        rows.append(cells | {"ess_bulk": f"{row['ess_bulk']:.0f}", "r_hat": f"{row['r_hat']:.3f}"})
    return pd.DataFrame(rows, parameters.index)


def _number(value: float | None, digits: int = 4) -> str:
    if value is None:
        return "none"
    # Rounded first, so that 15100 is not written as 1.51e+04.
    return f"{float(f'{value:.{digits}g}'):.{max(digits, 6)}g}"
