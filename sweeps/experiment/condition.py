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
DATA_STREAM, SAMPLER_STREAM = range(2)


class Data(NamedTuple):
    records: Records
    truth: np.ndarray  # (realizations or 1, 2n, channels): both windows, without measurement noise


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
        return catalogue.true_model(self.system, self.study.system.process_variance)

    @cached_property
    def true_theta(self) -> np.ndarray:
        with catalogue.blaming("system.parameters"):
            return self.true_model.space.vector(
                {**self.system.values, **self.study.system.parameters}
            )

    @cached_property
    def true_start(self) -> np.ndarray:
        given, states = self.study.system.initial_state, self.true_model.states
        if given is None:
            return self.true_model.initial_moments(self.true_model.space.named(self.true_theta))[0]
        if len(given) != len(states):
            raise SweepError(f"system.initial_state: give one value for each of {list(states)}")
        return np.array(given)

    @cached_property
    def times(self) -> np.ndarray:
        """The n sampled times, then the next n."""
        duration = self.study.system.duration or self.system.duration
        assert duration is not None
        return duration * np.arange(1, 2 * self.n + 1) / self.n

    @cached_property
    def model(self) -> Model:
        if self.study.model.initial_time not in (None, 0):
            raise SweepError("model.initial_time: a study's system starts at time 0; leave it out")
        channels = self.true_model.channel_names
        return catalogue.fitted_model(self.study.model, channels, self.true_start.tolist())

    @cached_property
    def sampler(self) -> SamplerSettings:
        with catalogue.blaming("sampler"):
            return SamplerSettings(**self.study.sampler.model_dump())

    def check(self) -> None:
        """Raise SweepError if the true system's settings do not fit it."""
        _ = self.true_theta, self.true_start, self.times

    def generators(self, realizations: Sequence[int], stream: int) -> list[np.random.Generator]:
        """Keyed by values, never by position. Cells that share n and sigma share their noise."""
        sigma_bits = int(np.float64(self.sigma + 0.0).view(np.uint64))
        key = (stream, self.n, *divmod(sigma_bits, 2**32))
        return [
            np.random.default_rng(np.random.SeedSequence(self.study.seed, spawn_key=(*key, int(r))))
            for r in realizations
        ]

    def data(self, realizations: Sequence[int]) -> Data:
        model, generators = self.true_model, self.generators(realizations, DATA_STREAM)

        def normals(*shape: int) -> np.ndarray:
            return np.stack([generator.standard_normal(shape) for generator in generators])

        noise = self.sigma * normals(self.n, len(model.channel_names))
        shocks = None
        if self.study.system.process_variance:
            shocks = normals(2 * self.n, len(model.states))
        truth = simulate(
            model,
            self.true_theta,
            self.times,
            initial_state=self.true_start,
            shocks=shocks,
            measured=True,
        )
        if not np.isfinite(truth).all():
            raise SweepError(
                "system: the true trajectory is not finite; "
                "check its parameters, initial state, duration and step"
            )
        return Data(Records(truth[:, : self.n] + noise, self.times[: self.n]), truth)
