"""How a model states its two noises, and the priors of the variances that it leaves open."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sysid_core.errors import ModelError
from sysid_core.matrices import as_covariance
from sysid_core.parameters import Parameter, Values
from sysid_core.priors import Flat, HalfCauchy, HalfNormal

Noise = str | float | Sequence[float] | np.ndarray | Callable[[Values], Any]
"""`"shared"` or `"separate"` for unknown variances; else known ones, or a function of `p`."""

PROCESS, MEASUREMENT = "process_variance", "measurement_variance"
PRIOR_SETS = ("paper", "scale-free")


def variance_parameters(
    name: str, noise: Noise, labels: Sequence[str], priors: str | None
) -> dict[str, Parameter]:
    if not isinstance(noise, str):
        return {}
    prior = Flat(lower=0.0) if priors == "scale-free" else HalfNormal(1.0)
    if noise == "shared":
        return {name: Parameter(prior)}
    if noise == "separate":
        return {name: Parameter(prior, (len(labels),), labels=labels)}
    raise ModelError(
        f'{name.replace("variance", "noise")} is "shared", "separate", a known variance '
        f"or a function of the parameters, not {noise!r}"
    )


def covariance(name: str, noise: Noise, p: Values, size: int) -> np.ndarray:
    if isinstance(noise, str):
        return as_covariance(p[name], size)
    return as_covariance(noise(p) if callable(noise) else noise, size)


def is_zero(noise: Noise) -> bool:
    return not (isinstance(noise, str) or callable(noise) or np.any(noise))


def scale_free_log_prior(process: np.ndarray, measurement: np.ndarray, samples: Any) -> Any:
    """1/s on each measurement deviation s; half-Cauchy(0.3 s / n) on each process deviation."""
    total = -sum(np.log(variance) for variance in measurement)
    scale = 0.3 * np.sqrt(measurement.sum() / len(measurement)) / samples
    for variance in process:
        deviation = np.sqrt(variance)
        total = total + HalfCauchy().log_density(deviation / scale) - np.log(2 * deviation * scale)
    return total
