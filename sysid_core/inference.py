"""From a model and records to posterior draws."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sysid_core.density import posterior_density
from sysid_core.errors import ModelError
from sysid_core.model import Model
from sysid_core.noise import MEASUREMENT, PROCESS
from sysid_core.records import Records
from sysid_core.samplers.driver import SamplerSettings, sample
from sysid_core.search import find_map, find_mode


@dataclass(frozen=True)
class Posterior:
    """The posteriors of a batch of records; parameters are in the order of `names`."""

    names: list[str]
    theta: np.ndarray  # (record, chain, draw, parameter)
    theta_map: np.ndarray  # (record, parameter)
    lp: np.ndarray  # (record, chain, draw): log prior + log likelihood
    acceptance_rate: np.ndarray  # (record, chain)
    r_hat: np.ndarray  # (record, parameter)
    ess_bulk: np.ndarray  # (record, parameter)
    converged: np.ndarray  # (record,)
    iterations: np.ndarray  # (record,): of one chain, warm-up included


def sample_posterior(
    model: Model,
    records: Records,
    settings: SamplerSettings | None = None,
    seed: int | Sequence[np.random.Generator] = 0,
) -> Posterior:
    """Find each record's mode, then sample from there.

    With one generator per record as `seed`, a record's result does not depend on the others.
    """
    space = model.space
    if not len(space):
        raise ModelError("the model has no parameters to fit")
    generators = (
        seed if isinstance(seed, Sequence) else np.random.default_rng(seed).spawn(len(records))
    )
    if len(generators) != len(records):
        raise ValueError(f"{len(generators)} generators were given for {len(records)} records")
    mode = find_mode(model, records, generators)
    if not np.isfinite(mode.value).all():
        raise ModelError(
            "the likelihood is zero at every start that was tried: check the model against the "
            "data, give its parameters a guess, or shorten the ODE's step"
        )
    funnel = np.zeros(len(space))
    funnel[model.variance_entries(PROCESS)], funnel[model.variance_entries(MEASUREMENT)] = 1, -1
    density = posterior_density(model, records)
    samples = sample(
        density, records.lane_data, mode, generators, settings or SamplerSettings(), funnel
    )

    position = np.ascontiguousarray(np.moveaxis(samples.position, -1, 0))
    lp = samples.log_density - space.log_jacobian(position)
    pooled = samples.position.reshape(len(records), -1, len(space))
    best = pooled[np.arange(len(records)), np.argmax(lp.reshape(len(records), -1), axis=1)]
    return Posterior(
        names=space.names,
        theta=np.ascontiguousarray(np.moveaxis(space.to_theta(position), 0, -1)),
        theta_map=find_map(model, records, best, mode.factor),
        lp=lp,
        acceptance_rate=samples.acceptance_rate,
        r_hat=samples.r_hat,
        ess_bulk=samples.ess_bulk,
        converged=samples.converged,
        iterations=samples.iterations,
    )
