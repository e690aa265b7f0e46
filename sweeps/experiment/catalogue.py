"""Turn the [system] and [model] tables of a study into models.

Kernels are kept per model, so equal settings must give the very same object: hence the caches.
"""

import functools
import inspect
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

from sweeps.errors import SweepError
from sweeps.experiment.model_files import is_file_reference, load_model
from sweeps.study import schema
from sysid_core import ODE, Model, ModelError
from sysid_core.checking import check_model
from sysid_core.models import MODELS
from sysid_core.noise import MEASUREMENT, PROCESS
from sysid_core.systems import SYSTEMS, System

_GENERIC_OPTIONS = ("degree", "laplace_scale")


@contextmanager
def blaming(key: str) -> Iterator[None]:
    """Report a bad model as a problem with this study key."""
    try:
        yield
    except ModelError as error:
        raise SweepError(f"{key}: {error}") from None


def unknown(key: str, name: str, known: Iterable[str], more: str = "") -> SweepError:
    nearest = get_close_matches(name.lower(), list(known), n=1)
    hint = f"Did you mean {nearest[0]}?" if nearest else f"Use one of: {', '.join(known)}{more}."
    return SweepError(f"{key}: there is no {name!r}. {hint}")


def named_system(name: str) -> System:
    if is_file_reference(name):
        return _as_system(load_model(name))
    if name not in SYSTEMS:
        raise unknown("system.name", name, SYSTEMS, ", or file.py:name")
    return _built_in_system(name)


@functools.cache
def _built_in_system(name: str) -> System:
    return SYSTEMS[name]()


@functools.lru_cache(maxsize=32)
def _as_system(model: Model) -> System:
    return System(model, {}, duration=None)


@functools.lru_cache(maxsize=32)
def true_model(
    system: System, process_variance: float, step: float | None, start: tuple[float, ...] | None
) -> Model:
    """The system's model with the study's noises and initial state in place of its own."""
    model, step = system.model, step or system.step
    if start is not None and len(start) != len(model.states):
        raise SweepError(f"system.initial_state: give {len(model.states)} values, one per state")
    if start is None and model.initial_state is None:
        raise SweepError("system.initial_state: give one, since the system's model has none")
    with blaming("system"):
        if step:
            model = replace(model, dynamics=_solved(model, "system.step", step=step, method="rk4"))
        model = replace(
            model,
            parameters={
                n: p for n, p in model.parameters.items() if n not in (PROCESS, MEASUREMENT)
            },
            process_noise=process_variance,
            measurement_noise=0.0,
            initial_state=start or model.initial_state,
        )
        check_model(model)
    return model


def fitted_model(
    settings: schema.Model, states: Sequence[str], channels: Sequence[str], start: Sequence[float]
) -> Model:
    """The model to fit to `channels` of a system that has these states and starts at `start`."""
    name = settings.name
    if is_file_reference(name) or name in SYSTEMS:
        base = named_system(name).model
    elif name in MODELS:
        base = _generic(settings, tuple(states), tuple(channels))
    else:
        raise unknown("model.name", name, [*MODELS, *SYSTEMS], ", or file.py:name")
    if list(base.channel_names) != list(channels) and len(base.channel_names) != len(channels):
        raise SweepError(
            f"model.name: the model measures {list(base.channel_names)}, "
            f"but the system gives {list(channels)}"
        )
    known = dict(zip(states, start, strict=True))
    true_start = None
    if all(state in known for state in base.states):
        true_start = tuple(known[state] for state in base.states)
    elif len(base.states) == len(states) and name not in MODELS and base.initial_state is None:
        true_start = tuple(start)
    return configured(base, settings, true_start)


@functools.lru_cache(maxsize=32)
def _generic(settings: schema.Model, states: tuple[str, ...], channels: tuple[str, ...]) -> Model:
    size = settings.state_dimension or max(len(states), len(channels))
    if size < len(channels):
        raise SweepError(
            f"model.state_dimension: {size} states cannot give {len(channels)} measured channels; "
            f"use at least {len(channels)}"
        )
    hidden = [state for state in states if state not in channels]
    hidden += [f"hidden{k + 1}" for k in range(size)]
    make = MODELS[settings.name]
    options = {key: value for key in _GENERIC_OPTIONS if (value := getattr(settings, key))}
    for key in options.keys() - inspect.signature(make).parameters.keys():
        raise SweepError(f"model.{key}: the model {settings.name} has no such setting; remove it")
    with blaming("model"):
        return replace(make([*channels, *hidden][:size], **options), observation=channels)


@functools.lru_cache(maxsize=32)
def configured(model: Model, settings: schema.Model, true_start: tuple[float, ...] | None) -> Model:
    """The model with the changes that the [model] table asks for."""
    if settings.name not in MODELS:
        for key in _GENERIC_OPTIONS:
            if getattr(settings, key):
                raise SweepError(f"model.{key}: only the polynomial model has it; remove it")
    if settings.state_dimension not in (None, len(model.states)):
        raise SweepError(f"model.state_dimension: this model has {len(model.states)} states")
    if settings.measurement_noise == "known":
        raise SweepError('model.measurement_noise: "known" needs a study\'s sigma; give a variance')
    changes: dict[str, Any] = _given(settings, "priors", "process_noise", "measurement_noise")
    start = settings.initial_state or (None if callable(model.initial_state) else true_start)
    if start is not None:
        changes["initial_state"] = start
    if len(start or model.states) != len(model.states) or (start is model.initial_state is None):
        raise SweepError(f"model.initial_state: give {len(model.states)} values, one per state")
    with blaming("model"):
        if solver := _given(settings, "step", "integrator"):
            key = f"model.{next(iter(solver))}"
            solver = {"method" if name == "integrator" else name: v for name, v in solver.items()}
            changes["dynamics"] = _solved(model, key, **solver)
        changes["unscented"] = replace(
            model.unscented, **_given(settings, "alpha", "beta", "kappa")
        )
        model = replace(model, **changes)
        check_model(model)
    return model


def _given(settings: schema.Model, *keys: str) -> dict[str, Any]:
    return {key: value for key in keys if (value := getattr(settings, key)) is not None}


def _solved(model: Model, key: str, **solver: Any) -> ODE:
    if not isinstance(model.dynamics, ODE):
        raise SweepError(f"{key}: only a model whose dynamics are an ODE has a solver; remove it")
    return replace(model.dynamics, **solver)
