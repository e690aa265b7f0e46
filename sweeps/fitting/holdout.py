"""Hold out the end of each run, fit to the rest, and compare the methods' forecasts of it."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from sweeps.fitting.forecasters import forecasters
from sweeps.fitting.problem import Problem
from sweeps.fitting.settings import FitSettings
from sweeps.fitting.split import split_record
from sweeps.wording import count_of
from sysid_core import ModelError


def hold_out(
    problem: Problem,
    settings: FitSettings,
    generator: np.random.Generator,
    say: Callable[[str], None],
) -> tuple[xr.Dataset | None, list[str]]:
    """Each method's forecast and its error; and why, if there are none."""
    if not settings.holdout:
        return None, []
    split = split_record(problem, settings.holdout)
    if split is None:
        return None, ["No forecast test: the record is too short to hold any of it out."]
    rows = np.concatenate(split.held)
    say(f"Fitting again without the last {count_of(len(rows), 'sample')}, to test forecasts")
    paths, notes = {}, []
    for name, method in forecasters(problem, split, settings, generator).items():
        try:
            paths[name] = method(split)
        except ModelError as error:
            notes.append(f"No {name} in the forecast test: {error}.")
    errors = np.stack(list(paths.values())) - split.whole.values[0, rows]
    seen = np.isfinite(split.whole.values[0, rows])
    squares = np.where(seen, np.where(np.isnan(errors), np.inf, errors**2), 0.0)
    variables = {
        "y": (("method", "held", "channel"), np.stack(list(paths.values()))),
        "rmse": (("method", "channel"), np.sqrt(squares.sum(axis=1) / seen.sum(axis=0))),
        "sample": ("held", rows),
    }
    return xr.Dataset(variables, {"method": np.array(list(paths), dtype=object)}), notes
