"""A record, with the end of each run set aside."""

from dataclasses import dataclass

import numpy as np

from sweeps.fitting.problem import Problem, fewest_values
from sysid_core import Model, Records
from sysid_core.baselines.modal import delays_for

_LONGEST = 200  # Held-out samples of a run. Further ahead, every forecast is the mean.


@dataclass(frozen=True)
class Split:
    model: Model
    whole: Records
    known: Records
    held: list[np.ndarray]
    """For each run, the rows of the whole record that are held out."""

    def futures(self) -> list[tuple[np.ndarray, np.ndarray]]:
        assert self.whole.inputs is not None
        return [(self.whole.times[0, rows], self.whole.inputs[0, rows]) for rows in self.held]

    @property
    def delays(self) -> int:
        return delays_for(len(self.model.states), len(self.model.channel_names))

    @property
    def level(self) -> np.ndarray:
        """What a linear baseline takes off the data, if the model is allowed an offset."""
        return np.nanmean(self.known.values[0], axis=0) * self.model.offset


def split_record(problem: Problem, share: float) -> Split | None:
    whole = problem.record
    lengths = [min(int(share * (run.stop - run.start)), _LONGEST) for run in whole.run_slices]
    held = [np.arange(r.stop - k, r.stop) for r, k in zip(whole.run_slices, lengths, strict=True)]
    is_held = np.isin(np.arange(whole.values.shape[1]), np.concatenate(held))
    known, seen = whole.rows(~is_held), np.isfinite(whole.values[0])
    enough = seen[~is_held].sum() >= fewest_values(problem.model, whole)
    if not (enough and seen[is_held].any() and seen[~is_held].any(axis=0).all()):
        return None
    return Split(problem.model, whole, known, held)
