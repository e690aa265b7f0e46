"""`sweeps.fit`: read the measurements, then analyse them here or on a user's cluster."""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import xarray as xr
from threadpoolctl import threadpool_limits

from sweeps.data import Measurements, ReadOptions, read_data
from sweeps.errors import SweepError
from sweeps.experiment import catalogue
from sweeps.experiment.model_files import ModelFile, Sources, is_file_reference, using
from sweeps.fitting.analysis import analyse
from sweeps.fitting.result import Fit, check_vacant
from sweeps.fitting.settings import FitSettings, load_settings
from sweeps.fitting.text import printable
from sweeps.store.places import Location
from sweeps.study.loading import Overrides
from sysid_core import Model

if TYPE_CHECKING:
    from distributed import Client


def fit(
    data: Any,
    model: str | Model = "linear",
    overrides: Overrides = (),
    *,
    store: Location | None = None,
    client: "Client | None" = None,
    quiet: bool = False,
    **reading: Any,
) -> Fit:
    """Fit `model` to measurements, and return the posterior, forecasts and checks.

    `data` is a file, an array, a DataFrame, an xarray object, or a list of those. `model` is a
    built-in name, `file.py:name` or a `Model`. `overrides` maps dotted keys to values. `reading`
    overrides what is recognised in the data: `time`, `run`, `inputs`, `outputs`, `dates`,
    `decimal`, `encoding`, `sheet` and `dt`. With a `client`, one of its workers does the work.
    """
    given = model if isinstance(model, Model) else None
    settings = load_settings("custom" if given else str(model), overrides)
    if store is not None:
        check_vacant(store)
    path = settings.model.name.rpartition(":")[0]
    sources = {path: ModelFile.read(path)} if is_file_reference(settings.model.name) else {}
    own = _own_model(given, settings, sources)
    wanted = {"channels": own.channel_names, "inputs": own.inputs} if own else {}
    measurements = read_data(data, ReadOptions(**reading), **wanted)

    say = _ignore if quiet else _say
    work = partial(_analyse, measurements, given, settings, sources)
    if client is None:
        result = Fit(work(say))
    else:
        result = Fit(client.submit(partial(work, _ignore), key=None, pure=False).result())
        for note in result.notes:
            say(note)
    if store is not None:
        try:
            result.save(store)
        except SweepError as error:
            # Raising would throw the finished fit away.
            warnings.warn(f"{error} The fit is returned, unsaved.", stacklevel=2)
    return result


def _own_model(given: Model | None, settings: FitSettings, sources: Sources) -> Model | None:
    with using(sources):
        return given or catalogue.own_model(settings.model.name)


def _analyse(
    measurements: Measurements,
    given: Model | None,
    settings: FitSettings,
    sources: Sources,
    say: Callable[[str], None],
) -> xr.DataTree:
    with threadpool_limits(1), catalogue.blaming("The fit failed"):
        return analyse(measurements, _own_model(given, settings, sources), settings, say)


def _say(line: str) -> None:
    print(printable(line), file=sys.stderr, flush=True)


def _ignore(_: str) -> None:
    return
