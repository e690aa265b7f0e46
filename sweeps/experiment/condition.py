"""One cell of a study, resolved: its true system, its model, its times and its random streams."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sweeps.errors import SweepError
from sweeps.experiment import catalogue
from sweeps.study.schema import Study
from sysid_core import Model, Records, SamplerSettings, simulate
from sysid_core.systems import System

WINDOWS = ("reconstruction", "prediction")
DATA_STREAM, SAMPLER_STREAM, BASELINE_STREAM = range(3)


class Data(NamedTuple):
    records: Records
    truth: np.ndarray  # (realizations or 1, 2n, channels): both windows, without measurement noise


class Leg(NamedTuple):
    """A stretch of the scored path, run from time 0. It spans one window or both."""

    start: np.ndarray  # The true state at time 0.
    times: np.ndarray


@dataclass(frozen=True)
class Condition:
    study: Study
    n: int
    sigma: float

    @classmethod
    def of(cls, study: Study, cell: Mapping[str, Any]) -> "Condition":
        return cls(study.at(cell), int(cell["n"]), float(cell["sigma"]))

    @cached_property
    def system(self) -> System:
        return catalogue.named_system(self.study.system.name)

    @cached_property
    def true_model(self) -> Model:
        table = self.study.system
        return catalogue.true_model(
            self.system, table.process_variance, table.step, table.initial_state
        )

    @cached_property
    def true_theta(self) -> np.ndarray:
        """NaN for a parameter without a value, which is fine if only the noises use it."""
        values = {**self.system.values, **self.study.system.parameters}
        with catalogue.blaming("system.parameters"):
            return self.true_model.space.vector(values)

    @cached_property
    def true_start(self) -> np.ndarray:
        return self.true_model.initial_mean(self.true_model.space.named(self.true_theta))

    @cached_property
    def sample_times(self) -> np.ndarray:
        return self._times(self.n)

    @cached_property
    def legs(self) -> list[Leg]:
        other = self.study.system.prediction_state
        if other is None:
            return [Leg(self.true_start, self._times(2 * self.n))]
        if isinstance(other, str):
            if self.system.alternate_state is None:
                raise SweepError("system.prediction_state: this system has no alternate; list one")
            other = tuple(self.system.alternate_state)
        if len(other) != len(self.true_start):
            raise SweepError(f"system.prediction_state: give {len(self.true_start)} values")
        return [Leg(start, self.sample_times) for start in (self.true_start, np.array(other))]

    @cached_property
    def model(self) -> Model:
        if self.study.model.initial_time not in (None, 0):
            raise SweepError("model.initial_time: a study's system starts at time 0; leave it out")
        true, settings = self.true_model, self.study.model
        if settings.measurement_noise == "known":
            settings = settings.model_copy(update={"measurement_noise": self.sigma**2})
        model = catalogue.fitted_model(
            settings, true.states, true.channel_names, self.true_start.tolist()
        )
        if len(self.legs) > 1 and len(model.states) != len(true.states):
            raise SweepError("system.prediction_state: the model must have the system's states")
        return model

    @cached_property
    def sampler(self) -> SamplerSettings:
        with catalogue.blaming("sampler"):
            return SamplerSettings(**self.study.sampler.model_dump())

    def roll_out(self, model: Model, theta: np.ndarray, measured: bool = True) -> np.ndarray:
        """A fitted model's noise-free path through both windows, for each row of theta."""
        true_states = list(self.true_model.states)
        by_name = set(model.states) == set(true_states)
        order = [true_states.index(state) for state in model.states] if by_name else slice(None)
        starts = [None, *(leg.start[order] for leg in self.legs[1:])]
        paths = [
            simulate(model, theta, leg.times, initial_state=start, measured=measured)
            for leg, start in zip(self.legs, starts, strict=True)
        ]
        return paths[0] if len(paths) == 1 else np.concatenate(paths, axis=1)

    def measured_start(self, leg: Leg) -> np.ndarray:
        """What the channels read at time 0: where the baselines are rolled out from."""
        return self._true_path(Leg(leg.start, np.zeros(1)), None, measured=True)[0, 0]

    def generators(self, realizations: Sequence[int], stream: int) -> list[np.random.Generator]:
        """Keyed by values, never by position. Cells that share n and sigma share their noise."""
        sigma_bits = int(np.float64(self.sigma + 0.0).view(np.uint64))
        key = (stream, self.n, *divmod(sigma_bits, 2**32))
        return [
            np.random.default_rng(np.random.SeedSequence(self.study.seed, spawn_key=(*key, int(r))))
            for r in realizations
        ]

    def data(self, realizations: Sequence[int], measured: bool = True) -> Data:
        """The noisy records and the truth: the channels' or, if not `measured`, the states'."""
        model, generators = self.true_model, self.generators(realizations, DATA_STREAM)

        def normals(*shape: int) -> np.ndarray:
            return np.stack([generator.standard_normal(shape) for generator in generators])

        noise = self.sigma * normals(self.n, len(model.channel_names))
        is_noisy = self.study.system.process_variance > 0
        shocks = [
            normals(len(leg.times), len(model.states)) if is_noisy else None for leg in self.legs
        ]

        def truth(measured: bool) -> np.ndarray:
            paths = [
                self._true_path(*pair, measured) for pair in zip(self.legs, shocks, strict=True)
            ]
            return np.concatenate(paths, axis=1)

        signal = truth(measured=True)
        records = Records(signal[:, : self.n] + noise, self.sample_times)
        return Data(records, signal if measured else truth(measured=False))

    def check(self) -> None:
        """Raise SweepError if the true system's settings do not fit it."""
        self._true_path(Leg(self.legs[0].start, self.sample_times[:1]), None, measured=True)

    def _times(self, count: int) -> np.ndarray:
        table, steps = self.study.system, np.arange(1, count + 1)
        if table.interval and table.duration:
            raise SweepError("system.interval: give it or system.duration, not both")
        if table.interval:
            return table.interval * steps
        if duration := table.duration or self.system.duration:
            return duration * steps / self.n
        raise SweepError("system.duration: give the time that the samples span, or system.interval")

    def _true_path(self, leg: Leg, shocks: np.ndarray | None, measured: bool) -> np.ndarray:
        model, theta = self.true_model, self.true_theta
        if model.inputs:
            raise SweepError("system.name: a study cannot drive inputs; use the time `t` instead")
        path = simulate(
            model, theta, leg.times, initial_state=leg.start, shocks=shocks, measured=measured
        )
        if np.isfinite(path).all():
            return path
        if unset := [n for n, v in zip(model.space.names, theta, strict=True) if np.isnan(v)]:
            raise SweepError(f"system.parameters: give the true value of {', '.join(unset)}")
        raise SweepError(
            "system: the true trajectory is not finite; "
            "check its parameters, initial state, duration and step"
        )
