"""The state-space model: x[k] = dynamics(x[k-1]) + noise, y[k] = observation(x[k]) + noise."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from sysid_core import noise
from sysid_core.dynamics import Dynamics, LinearMap, LinearODE, Map, Transform
from sysid_core.errors import ModelError
from sysid_core.filters.unscented import Unscented
from sysid_core.kernel import as_array, where
from sysid_core.matrices import as_covariance
from sysid_core.noise import MEASUREMENT, PROCESS, Noise
from sysid_core.parameters import Parameter, ParameterSpace, Values
from sysid_core.priors import Prior
from sysid_core.records import Row, Timing

Vector = Sequence[float] | np.ndarray | Callable[[Values], Any]


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    """Equation 5 of Galioto and Gorodetsky (2020), with parameters allowed in every part.

    Attributes:
        states: The states' names, in the order of `x`.
        dynamics: An `ODE`, `Map`, `LinearODE` or `LinearMap`.
        parameters: A prior, or a `Parameter`, for each name.
        observation: None for all states, the names of the measured ones, a function of `x` and
            `p`, or a `LinearMap`.
        channels: The names of what a function or `LinearMap` measures.
        inverse_observation: `x` from `y` and `p`, for measurements with no noise at all.
        inputs: The names of the control inputs, in the order of `u`.
        process_noise: "shared" adds the parameter `process_variance`, "separate" adds one per
            state. Else known variances, or a function of `p` that gives variances or a matrix.
        measurement_noise: The same, with `measurement_variance`.
        initial_state: Its mean: numbers or a function of `p`.
        initial_variance: Its variances or covariance matrix; zero if it is known exactly.
        priors: The priors of the added variances, "paper" or "scale-free"; if None, the
            first, except in `sweeps.fit`. Declare a variance under `parameters` to give it another.
        unscented: Settings of the unscented transform, used for whatever is not linear.
    """

    states: Sequence[str]
    dynamics: Dynamics
    parameters: Mapping[str, Prior | Parameter] = field(default_factory=dict)
    observation: Sequence[str] | Callable[..., Any] | Map | LinearMap | None = None
    channels: Sequence[str] | None = None
    inverse_observation: Callable[..., Any] | None = None
    inputs: Sequence[str] = ()
    process_noise: Noise = "shared"
    measurement_noise: Noise = "shared"
    initial_state: Vector | None = None
    initial_variance: Vector | float = 0.0
    priors: str | None = None
    unscented: Unscented = field(default_factory=Unscented)

    def __post_init__(self) -> None:
        if not isinstance(self.dynamics, Dynamics):
            raise ModelError("dynamics must be ODE(f), Map(f), LinearODE(A) or LinearMap(A)")
        if self.priors not in (None, *noise.PRIOR_SETS):
            raise ModelError(f"priors is {' or '.join(noise.PRIOR_SETS)}, not {self.priors!r}")
        _check_names("states", self.states)
        _check_names("channels", self.channel_names)
        if self.inputs:
            _check_names("inputs", self.inputs)
        if unknown := [name for name in self.measured_states or () if name not in self.states]:
            raise ModelError(f"observation names {unknown[0]!r}, which is not among the states")
        if self.space.names:
            _check_names("parameters", self.space.names)

    @property
    def measured_states(self) -> Sequence[str] | None:
        """The state that each channel measures, if the observation is that simple."""
        if self.observation is None:
            return self.states
        return self.observation if isinstance(self.observation, Sequence) else None

    @property
    def channel_names(self) -> Sequence[str]:
        if self.measured_states is not None:
            return self.measured_states
        if self.channels is None:
            raise ModelError('name what the observation gives, as in channels=["height"]')
        return self.channels

    @cached_property
    def space(self) -> ParameterSpace:
        """All parameters: the declared ones, then the added variances."""
        declared = {name: _as_parameter(name, value) for name, value in self.parameters.items()}
        added = noise.variance_parameters(PROCESS, self.process_noise, self.states, self.priors)
        added |= noise.variance_parameters(
            MEASUREMENT, self.measurement_noise, self.channel_names, self.priors
        )
        for name, default in added.items():
            if own := declared.pop(name, None):
                if own.prior.lower < 0:
                    raise ModelError(f"{name} needs a prior on positive values, like HalfNormal()")
                added[name] = Parameter(own.prior, default.shape, own.guess, default.labels)
        return ParameterSpace(declared | added)

    @property
    def is_linear(self) -> bool:
        parts = self.dynamics, self._observation_map
        return all(isinstance(part, LinearMap | LinearODE) for part in parts)

    @property
    def has_uncertain_start(self) -> bool:
        return not noise.is_zero(self.initial_variance)

    @property
    def is_deterministic(self) -> bool:
        return noise.is_zero(self.process_noise) and not self.has_uncertain_start

    @property
    def is_noiseless(self) -> bool:
        return self.inverse_observation is not None and noise.is_zero(self.measurement_noise)

    def has_default_prior(self, name: str) -> bool:
        return name in self.space.slices and name not in self.parameters

    def variance_entries(self, name: str) -> slice:
        """Where theta holds the added `process_variance` or `measurement_variance`."""
        return self.space.slices.get(name, slice(0, 0))

    def log_prior(self, theta: np.ndarray, samples: Any) -> Any:
        total = self.space.log_prior(theta)
        if self.priors == "scale-free":
            process, measurement = (theta[self.variance_entries(n)] for n in (PROCESS, MEASUREMENT))
            total = total + noise.scale_free_log_prior(process, measurement, samples)
        return total

    def initial_mean(self, p: Values) -> np.ndarray:
        mean = self.initial_state
        return as_array(mean(p) if callable(mean) else mean).ravel()

    def initial_moments(self, p: Values) -> tuple[np.ndarray, np.ndarray]:
        variance = self.initial_variance
        variance = variance(p) if callable(variance) else variance
        return self.initial_mean(p), as_covariance(variance, len(self.states))

    def sensor(self, p: Values) -> Transform:
        size = len(self.channel_names)
        covariance = noise.covariance(MEASUREMENT, self.measurement_noise, p, size)
        return self._observation_map.over(p, covariance, None, None)

    def stepper(
        self, p: Values, spacing: Any, timing: Timing
    ) -> Callable[[Callable[..., Any], Any, Row], Any]:
        """`step(move, state, row)`: takes `state` to the row's time by `move(state, f, u, t)`."""
        covariance = noise.covariance(PROCESS, self.process_noise, p, len(self.states))
        fixed = self.dynamics.over(p, covariance, spacing, spacing) if timing.even else None

        def step(move: Callable[..., Any], state: Any, row: Row) -> Any:
            transform = fixed or self.dynamics.over(p, covariance, row.interval, spacing)
            moved = move(state, transform, row.held_input, row.time - row.interval)
            return where(row.interval > 0, moved, state) if timing.some_empty else moved

        return step

    @cached_property
    def _observation_map(self) -> Map | LinearMap:
        if isinstance(self.observation, Map | LinearMap):
            return self.observation
        if callable(self.observation):
            return Map(self.observation)
        picked = np.array([[name == state for state in self.states] for name in self.channel_names])
        return LinearMap(lambda _: picked.astype(float))


def _as_parameter(name: str, value: Any) -> Parameter:
    parameter = value if isinstance(value, Parameter) else Parameter(value)
    if not isinstance(parameter.prior, Prior):
        raise ModelError(f"parameter {name!r} needs a prior, like Normal(0, 1), not {value!r}")
    guess, prior = parameter.guess, parameter.prior
    if guess is not None:
        if np.size(guess) not in (1, np.prod(parameter.shape)):
            raise ModelError(f"the guess for {name!r} should have shape {parameter.shape}")
        if not np.all((prior.lower < np.asarray(guess)) & (np.asarray(guess) < prior.upper)):
            raise ModelError(f"the guess for {name!r} lies outside the bounds of its prior")
    return parameter


def _check_names(what: str, names: Any) -> None:
    is_list = isinstance(names, Sequence) and not isinstance(names, str)
    if not (is_list and names and all(isinstance(name, str) for name in names)):
        raise ModelError(f'{what} must be a list of names, like ["a", "b"], not {names!r}')
    if len(set(names)) < len(names):
        raise ModelError(f"{what} repeat a name: {', '.join(names)}")
