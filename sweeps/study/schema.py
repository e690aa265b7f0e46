"""Every setting of a study, with its default, its bounds and its meaning."""

import re
from collections.abc import Mapping
from difflib import get_close_matches
from math import prod
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    field_validator,
    model_serializer,
    model_validator,
)

from sweeps.study.axes import assign, axis_values, flatten, in_order

DEFAULT_METHODS = (
    "bayes_mean",
    "bayes_median",
    "bayes_mode",
    "bayes_theta_mean",
    "bayes_theta_map",
    "dmd",
    "tdmd",
)
MAX_REALIZATIONS = 100_000_000
MAX_CELLS = 100_000

Cell = dict[str, Any]
"""One point of the grid: a value for each axis."""


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"should be a number, not {str(value).lower()}")
    return value


def _joined(names: Any) -> Any:
    """A list of names as one word, so that it can also be a value on a grid axis."""
    return ",".join(map(str, names)) if isinstance(names, list | tuple) else names


Integer = Annotated[int, BeforeValidator(_not_boolean)]
Real = Annotated[float, BeforeValidator(_not_boolean), Field(allow_inf_nan=False)]
Name = Annotated[str, Field(min_length=1, max_length=1000)]
State = Annotated[tuple[Real, ...], Field(min_length=1, max_length=10_000)]
Start = Literal["known", "unknown", "diffuse"]
Variance = Annotated[Real, Field(ge=0, le=1e24)]
Noise = Literal["shared", "separate"] | Variance


class Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid")


class System(Table):
    """The true system, which makes the data."""

    name: Name = Field(default="linear-pendulum", description="The system that makes the data.")
    parameters: dict[str, Real] = Field(
        default_factory=dict, description="Values that replace the system's own parameters."
    )
    initial_state: State | None = Field(
        default=None, description="The true initial state; the system's own if left out."
    )
    duration: Real | None = Field(
        default=None, gt=0, le=1e12, description="The time that the n samples span."
    )
    interval: Real | None = Field(
        default=None, gt=0, le=1e12, description="The time between samples, in place of duration."
    )
    process_variance: Variance = Field(
        default=0.0, description="Variance of the noise added to the true state."
    )
    missing: Real = Field(default=0.0, ge=0, lt=1, description="Chance that a value is missing.")
    jitter: Real = Field(
        default=0.0, ge=0, lt=1, description="Samples come up to this share of an interval early."
    )
    observed: Annotated[Name, BeforeValidator(_joined)] = Field(
        default="all", description='The measured states: "all", or their names.'
    )
    step: Real | None = Field(
        default=None, gt=0, le=1e12, description="Longest RK4 step in making the true trajectory."
    )
    prediction_state: State | Literal["alternate"] | None = Field(
        default=None,
        description="Score prediction from this initial state, or the system's alternate one.",
    )


class Model(Table):
    """The model that is fitted to the data."""

    name: Name = Field(default="linear", description="The model that is fitted.")
    priors: Literal["paper", "scale-free"] | None = Field(
        default=None, description="Priors of the noise variances; the model's own if left out."
    )
    state_dimension: Integer | None = Field(
        default=None, ge=1, le=10_000, description="Number of states; the system's if left out."
    )
    initial_state: State | Start | None = Field(
        default=None, description='The initial state, or "unknown"; the true one if left out.'
    )
    offset: bool | None = Field(default=None, description="Add a constant to each channel.")
    log_scale: bool | None = Field(default=None, description="Noise acts on the channels' logs.")
    initial_time: Real | None = Field(
        default=None, ge=-1e12, le=1e12, description="The time of the initial state."
    )
    process_noise: Noise | None = Field(
        default=None, description="One unknown variance, one per state, or a known variance."
    )
    measurement_noise: Literal["shared", "separate", "known"] | Variance | None = Field(
        default=None,
        description='One unknown variance, one per channel, a variance, or "known" for sigma^2.',
    )
    step: Real | None = Field(default=None, gt=0, le=1e12, description="An ODE's longest step.")
    integrator: Literal["rk4", "euler"] | None = Field(default=None, description="An ODE's solver.")
    degree: Integer | None = Field(
        default=None, ge=1, le=9, description="Highest degree of the polynomial model."
    )
    laplace_scale: Real | None = Field(
        default=None, gt=0, le=1e12, description="Scale of the polynomial coefficients' prior."
    )
    alpha: Real | None = Field(default=None, ge=1e-6, le=10, description="Sigma points' spread.")
    beta: Real | None = Field(default=None, ge=0, le=100, description="The UKF's beta.")
    kappa: Real | None = Field(default=None, gt=-1, le=100, description="The UKF's kappa.")


class Sampler(Table):
    """The MCMC sampler, and when a posterior counts as converged."""

    draws: Integer = Field(
        default=1000, ge=4, le=1_000_000, description="Kept draws per realization, over all chains."
    )
    chains: Integer = Field(default=4, ge=1, le=256, description="Chains per realization.")
    method: Literal["mixture", "dram", "emulator"] = Field(
        default="mixture", description="The MCMC algorithm."
    )
    warmup: Integer | None = Field(
        default=None, ge=0, le=100_000_000, description="Discarded iterations per chain."
    )
    thin: Integer | None = Field(
        default=None, ge=1, le=1_000_000, description="Iterations per kept draw."
    )
    max_extensions: Integer = Field(
        default=6, ge=0, le=20, description="How often unmixed chains may double their thinning."
    )
    max_r_hat: Real = Field(
        default=1.05, gt=1, le=100, description="Largest R-hat that counts as converged."
    )
    min_ess: Real = Field(
        default=100.0, ge=0, le=1e6, description="Smallest bulk ESS that counts as converged."
    )
    random_starts: Integer | None = Field(
        default=None, ge=0, le=1000, description="Random starts in the search for the mode."
    )
    adapt_after: Integer = Field(
        default=200, ge=1, le=100_000_000, description="Iterations before the proposal adapts."
    )
    second_stage_scale: Real = Field(
        default=0.01, gt=0, le=1, description="Factor on the second proposal's covariance."
    )


class Sindy(Table):
    """The `sindy` baseline. What is left out is chosen from each realization's own data."""

    degree: Integer | None = Field(
        default=None, ge=1, le=9, description="The library's degree; the model's, or 3."
    )
    threshold: Real | None = Field(
        default=None, ge=0, le=1e12, description="Smaller coefficients are dropped."
    )
    derivative: Literal["finite-difference", "total-variation"] | None = Field(
        default=None, description="How rates of change are estimated."
    )
    regularization: Real | None = Field(
        default=None, gt=0, le=1e12, description="Weight of the total-variation penalty."
    )


class Landscape(Table):
    """Map the paper's three objectives over two of the model's parameters."""

    parameters: tuple[Name, Name] = Field(description="The two parameters.")
    lower: tuple[Real, Real] = Field(description="Their smallest values.")
    upper: tuple[Real, Real] = Field(description="Their largest values.")
    points: Integer = Field(default=101, ge=3, le=1001, description="Values of each.")
    process_variance: Real | None = Field(
        default=None, gt=0, le=1e24, description="Assumed by the objectives; sigma^2 if left out."
    )


class Grid(Table):
    """The conditions to sweep over. Any key but these three is a further axis."""

    n: Annotated[
        list[Annotated[Integer, Field(ge=2, le=10_000_000)]],
        BeforeValidator(axis_values),
        AfterValidator(in_order),
    ] = Field(description="Numbers of samples.")
    sigma: Annotated[
        list[Annotated[Real, Field(ge=0, le=1e12)]],
        BeforeValidator(axis_values),
        AfterValidator(in_order),
    ] = Field(description="Standard deviations of the measurement noise.")
    realizations: Integer = Field(ge=1, le=10_000_000, description="Noisy data sets per cell.")
    further: dict[str, list[Any]] = Field(
        default_factory=dict, description="The other axes, by the dotted key of their setting."
    )

    @model_validator(mode="before")
    @classmethod
    def _gather_further_axes(cls, table: Any) -> Any:
        if not isinstance(table, Mapping):
            return table
        own = {key: table[key] for key in ("n", "sigma", "realizations") if key in table}
        others = flatten({key: value for key, value in table.items() if key not in own})
        return own | {"further": {key: _further_axis(key, others[key]) for key in sorted(others)}}

    @model_serializer
    def _as_in_a_file(self) -> dict[str, Any]:
        return {"n": self.n, "sigma": self.sigma, "realizations": self.realizations} | self.further


def _close_up(cell: Any) -> Any:
    """Not checked against the grid, which may be overridden without these cells."""
    if not isinstance(cell, Mapping):
        raise ValueError("write each cell as a table, as in [{n = 8, sigma = 0.01}]")
    pick = cell.get("realization", 0)
    if pick not in ("best", "median", "worst") and not (type(pick) is int and pick >= 0):
        raise ValueError(f'realization is a number, "best", "median" or "worst", not {pick!r}')
    return flatten(cell)


class Output(Table):
    """What is stored, and in what pieces. No setting here changes a value."""

    keep_chains: Literal["all"] | int = Field(
        default="all", description="Keep the chains of all realizations, or of the first N a cell."
    )
    block_size: Integer = Field(
        default=100, ge=1, le=100_000, description="Realizations per task and per stored chunk."
    )
    close_ups: list[Annotated[dict[str, int | Real | str], BeforeValidator(_close_up)]] = Field(
        default_factory=list, max_length=100, description="The cells that `sweeps plot` zooms into."
    )

    @field_validator("keep_chains", mode="before")
    @classmethod
    def _all_or_a_count(cls, value: Any) -> Any:
        if value != "all" and not (type(value) is int and 0 <= value <= MAX_REALIZATIONS):
            raise ValueError(f'should be "all" or a whole number from 0 up, not {value!r}')
        return value


Word = Annotated[str, Field(pattern=r"^[\w.,:@+-]+$", max_length=200)]
Line = Annotated[str, Field(pattern=r"^[^\r\n]+$", max_length=10_000)]


class Cluster(Table):
    """Batch jobs to run the workers in. No setting here changes a value, and none is stored."""

    kind: Literal["slurm", "pbs"] = Field(description="The batch system.")
    cores: Integer = Field(default=1, ge=1, le=4096, description="Cores, and so workers, per job.")
    memory: str = Field(default="4GB", description="Memory per job.")
    walltime: Word = Field(default="01:00:00", description="Time limit of each job.")
    queue: Word | None = Field(default=None, description="The partition or queue.")
    account: Word | None = Field(default=None, description="The account to charge.")
    min_jobs: Integer = Field(default=0, ge=0, le=10_000, description="Jobs kept even when idle.")
    max_jobs: Integer = Field(default=4, ge=1, le=10_000, description="Most jobs at once.")
    interface: Word | None = Field(default=None, description="The network interface to use.")
    python: Line | None = Field(default=None, description="The workers' Python; this one's path.")
    prologue: list[Line] = Field(default_factory=list, description="Shell lines that start a job.")
    directives: list[Line] = Field(default_factory=list, description="More #SBATCH or #PBS lines.")
    folder: Line = Field(default="sweeps-jobs", description="Shared, for logs and certificates.")

    @field_validator("memory")
    @classmethod
    def _has_a_unit(cls, value: str) -> str:
        if not re.fullmatch(r"\d+(\.\d+)? ?[MGT]i?B", value, flags=re.IGNORECASE):
            raise ValueError(f'should be an amount such as "8GB", not {value!r}')
        return value

    @model_validator(mode="after")
    def _a_range_of_jobs(self) -> Self:
        if self.min_jobs > self.max_jobs:
            raise ValueError("min_jobs is above max_jobs")
        return self


class Study(Table):
    """A validated study. `model_dump()` gives the layout of a study file."""

    name: Name = Field(default="study", description="A short name; the file's if left out.")
    description: str = Field(default="", max_length=10_000, description="What the study is for.")
    seed: Integer = Field(default=0, ge=0, lt=2**63, description="Root of every random stream.")
    methods: list[Name] = Field(
        default=list(DEFAULT_METHODS), min_length=1, description="The estimators to compare."
    )
    system: System = Field(default_factory=System, description="The true system.")
    model: Model = Field(default_factory=Model, description="The fitted model.")
    sampler: Sampler = Field(default_factory=Sampler, description="The MCMC sampler.")
    sindy: Sindy = Field(default_factory=Sindy, description="The SINDy baseline.")
    landscape: Landscape | None = Field(default=None, description="Objective landscapes to map.")
    grid: Grid = Field(description="The conditions to sweep over.")
    output: Output = Field(default_factory=Output, description="What is stored.")
    cluster: Cluster | None = Field(default=None, description="Batch jobs for the workers.")

    @field_validator("methods", mode="before")
    @classmethod
    def _one_method_is_a_list(cls, value: Any) -> Any:
        return [value] if isinstance(value, str) else value

    @field_validator("methods")
    @classmethod
    def _no_repeats(cls, methods: list[str]) -> list[str]:
        in_order(methods)
        return methods

    @model_validator(mode="after")
    def _within_the_size_limit(self) -> Self:
        if self.cell_count > MAX_CELLS or self.realization_count > MAX_REALIZATIONS:
            raise ValueError(
                f"the grid has {self.cell_count:,} cells and {self.realization_count:,} "
                f"realizations; the limits are {MAX_CELLS:,} and {MAX_REALIZATIONS:,}. "
                "Split it into several studies"
            )
        return self

    @property
    def axes(self) -> dict[str, list[Any]]:
        """The sorted values of n, sigma and each further axis."""
        return {"n": self.grid.n, "sigma": self.grid.sigma, **self.grid.further}

    @property
    def cell_count(self) -> int:
        return prod(len(values) for values in self.axes.values())

    @property
    def realization_count(self) -> int:
        """Realizations over the whole grid."""
        return self.cell_count * self.grid.realizations

    @property
    def kept_chains(self) -> int:
        """How many realizations of each cell keep their chains."""
        keep = self.output.keep_chains
        return self.grid.realizations if keep == "all" else min(keep, self.grid.realizations)

    def at(self, cell: Mapping[str, Any]) -> "Study":
        """This study with the cell's values on the further axes applied to its settings."""
        if not self.grid.further:
            return self
        settings = self.model_dump(exclude={"grid"})
        for key in self.grid.further:
            assign(settings, key, cell[key])
        return Study.model_validate(settings | {"grid": self.grid})


def _sweepable_settings() -> dict[str, Any]:
    """The type, with its bounds, of each scalar setting that can change a result."""
    fields = {"seed": Study.model_fields["seed"]}
    tables: dict[str, type[Table]] = {
        "system": System,
        "model": Model,
        "sampler": Sampler,
        "sindy": Sindy,
    }
    for prefix, table in tables.items():
        for name, field in table.model_fields.items():
            if name not in ("parameters", "initial_state", "prediction_state"):
                fields[f"{prefix}.{name}"] = field
    kinds = {key: Annotated[(f.annotation, *f.metadata, key)] for key, f in fields.items()}
    return kinds | {"model.initial_state": Start}


def _further_axis(key: str, spelling: Any) -> list[Any]:
    settings = _sweepable_settings()
    if key.startswith("system.parameters.") and key.count(".") == 2 and "/" not in key:
        settings[key] = Real
    if key not in settings:
        known = ["n", "sigma", "realizations", *settings]
        nearest = [name for name in known if name.endswith(f".{key}")]
        nearest += get_close_matches(key.lower(), known, n=1, cutoff=0.75)
        hint = f"Did you mean {nearest[0]}?" if nearest else f"Use one of: {', '.join(known)}"
        raise ValueError(f"{key} is not a grid key or a scalar setting to sweep. {hint}")
    try:
        values = axis_values(spelling)
        if None in values:
            raise ValueError("an axis cannot hold None")
        adapter = TypeAdapter(settings[key])
        return in_order([adapter.validate_python(value) for value in values])
    except ValidationError as error:
        first = error.errors()[0]
        problem = first["msg"].removeprefix("Input ").removeprefix("Value error, ")
        raise ValueError(f"{key}: {problem} (got {first['input']!r})") from None
    except ValueError as error:
        raise ValueError(f"{key}: {error}") from None
