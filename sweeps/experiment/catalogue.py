"""Turn the [system] and [model] tables of a study into models."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from difflib import get_close_matches

from sweeps.errors import SweepError
from sweeps.study import schema
from sysid_core import ODE, Model, ModelError
from sysid_core.checking import check_model
from sysid_core.models import MODELS
from sysid_core.systems import SYSTEMS, System


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Report a bad model as a problem with this study key."""
    try:
        yield
    except ModelError as error:
        raise SweepError(f"{key}: {error}") from None


def unknown(key: str, name: str, known: Iterable[str]) -> SweepError:
    nearest = get_close_matches(name.lower(), list(known), n=1)
    hint = f"Did you mean {nearest[0]}?" if nearest else f"Use one of: {', '.join(known)}."
    return SweepError(f"{key}: there is no {name!r}. {hint}")


# Kernels are kept per model, so equal settings must give the very same object.
@functools.lru_cache(maxsize=32)
def named_system(name: str) -> System:
    if name not in SYSTEMS:
        raise unknown("system.name", name, SYSTEMS)
    return SYSTEMS[name]()


@functools.lru_cache(maxsize=32)
def true_model(system: System, process_variance: float) -> Model:
    """The system's model with the study's noises in place of its own."""
    model = system.model
    if system.step and isinstance(model.dynamics, ODE):
        model = replace(model, dynamics=replace(model.dynamics, step=system.step, method="rk4"))
    return replace(model, process_noise=process_variance, measurement_noise=0.0)


def fitted_model(
    settings: schema.Model, channels: Sequence[str], true_start: Sequence[float]
) -> Model:
    start = true_start if settings.initial_state is None else settings.initial_state
    return _fitted_model(settings.model_dump_json(), tuple(channels), tuple(start))


@functools.lru_cache(maxsize=32)
def _fitted_model(table: str, channels: tuple[str, ...], start: tuple[float, ...]) -> Model:
    settings = schema.Model.model_validate_json(table)
    if settings.name not in MODELS:
        raise unknown("model.name", settings.name, MODELS)
    size = settings.state_dimension or len(channels)
    if size < len(channels):
        raise SweepError(
            f"model.state_dimension: {size} states cannot give {len(channels)} measured channels; "
            f"use at least {len(channels)}"
        )
    if len(start) != size:
        raise SweepError(f"model.initial_state: give {size} values, one for each state")
    hidden = [f"hidden{k + 1}" for k in range(size - len(channels))]
    with blaming("model"):
        model = MODELS[settings.name]([*channels, *hidden])
        model = replace(model, observation=channels, initial_state=start, priors=settings.priors)
        check_model(model)
    return model
