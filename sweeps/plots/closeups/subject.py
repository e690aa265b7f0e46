"""What a close-up's figure maker is given, and the look that those figures share."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from sweeps.closeup import Choice, CloseUp, Ranking, rank
from sweeps.plots.view import PLANE, safe_suffix
from sweeps.store.reading import Sweep

BAYES_COLOUR, TRUTH_COLOUR = "#0072b2", "#d55e00"
_STYLES: dict[str, dict[str, Any]] = {
    "bayes_mean": {"color": BAYES_COLOUR, "lw": 1.6},
    "bayes_median": {"color": "#56b4e9", "lw": 1.2},
    "bayes_mode": {"color": "#009e73", "lw": 1.2},
    "bayes_theta_mean": {"color": "#332288", "lw": 1.0, "ls": ":"},
    "bayes_theta_map": {"color": "#332288", "lw": 1.0},
    "smoothed": {"color": BAYES_COLOUR, "lw": 1.6},
    "forecast": {"color": "#009e73", "lw": 1.6},
    "last_value": {"color": "#777777", "lw": 1.2, "ls": ":"},
    "dmdc": {"color": "#e69f00", "lw": 1.4, "ls": "--"},
    "dmd": {"color": "#e69f00", "lw": 1.4, "ls": "--"},
    "tdmd": {"color": "#cc79a7", "lw": 1.4, "ls": "-."},
    "sindy": {"color": "#d55e00", "lw": 1.4, "ls": "--"},
    "trajectory_fit": {"color": "#882255", "lw": 1.2, "ls": (0, (5, 1.5, 1, 1.5, 1, 1.5))},
}


def style(method: str) -> dict[str, Any]:
    """A method looks the same in every figure; baselines are dashed."""
    return _STYLES.get(method, {"color": "#999933", "lw": 1.4, "ls": (0, (2, 1))})


@dataclass(frozen=True)
class Subject:
    sweep: Sweep
    choice: Choice
    model_files: list[Path]
    fallback: str = "median"
    """The realization to show where the choice leaves it open."""

    @cached_property
    def ranking(self) -> Ranking:
        return rank(self.sweep, self.choice.cell, prefer_chains=True)

    @property
    def pick(self) -> int | str:
        return self.fallback if self.choice.realization is None else self.choice.realization

    @cached_property
    def close_up(self) -> CloseUp:
        number = getattr(self.ranking, self.pick) if isinstance(self.pick, str) else self.pick
        return CloseUp(self.sweep, self.choice.cell, number, model_files=self.model_files)

    def caption(self, note: str = "") -> str:
        close_up, ranking = self.close_up, self.ranking
        cell = ", ".join(f"{axis} = {value}" for axis, value in self.choice.cell.items())
        text = f"{self.sweep.study.name}, {cell}, realization {close_up.realization}"
        if isinstance(self.pick, str) and (count := len(ranking.order)) > 1:
            text += (
                f", the {self.pick} of {count:,} by the {ranking.window} error of {ranking.method}"
            )
        doubt = "The chains did not converge." * bool(
            close_up.chains and not close_up.chains.converged
        )
        return " ".join(filter(None, [f"{text}.", doubt, *close_up.notes, note]))

    @property
    def suffix(self) -> str:
        parts = [f"{axis}={value}" for axis, value in self.choice.cell.items()]
        if self.choice.realization is not None:
            parts.insert(len(PLANE), f"realization={self.choice.realization}")
        return safe_suffix(parts)


def limits(anchor: np.ndarray, *others: np.ndarray, reach: float = 0.5) -> tuple[float, float]:
    """A range that holds `anchor`, and gives way to `others` by at most `reach` times its span."""
    finite = anchor[np.isfinite(anchor)]
    low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
    span = high - low or abs(high) or 1.0
    rest = np.concatenate([[low, high], *(np.ravel(values) for values in others)])
    low = max(float(np.nanmin(rest)), low - reach * span)
    high = min(float(np.nanmax(rest)), high + reach * span)
    return low - 0.06 * span, high + 0.06 * span


def bulk(draws: np.ndarray, tail: float = 0.005) -> np.ndarray:
    """The ends of the finite draws without their tails; empty if none is finite."""
    finite = draws[np.isfinite(draws)]
    return np.quantile(finite, [tail, 1 - tail]) if finite.size else finite


def tame(values: np.ndarray, low: Any, high: Any) -> np.ndarray:
    """Keep values far off the axes, yet small enough to draw."""
    return np.clip(values, low - 20 * (high - low), high + 20 * (high - low))
