"""Run a study: check it against its store, claim and widen that, and compute what is missing."""

from contextlib import ExitStack
from typing import Any

from distributed import Client

from sweeps.errors import SweepError
from sweeps.execution.cluster import ClusterChoice
from sweeps.execution.detached import hand_over
from sweeps.execution.driver import Driver, Orders, explaining
from sweeps.execution.progress import ProgressBar, Reporter
from sweeps.execution.task import useful_workers
from sweeps.experiment.model_files import Sources, read_sources, using
from sweeps.store.blocks import Backlog, count_missing
from sweeps.store.claim import Claim, latest_holder
from sweeps.store.creation import lay_out, mark
from sweeps.store.matching import Match, match_store
from sweeps.store.places import Location, place_of
from sweeps.store.plan import StorePlan, plan_store
from sweeps.store.reading import Sweep
from sweeps.store.room import check_room
from sweeps.study.loading import Overrides, StudySource, load_study
from sweeps.study.schema import Study
from sweeps.versions import NUMERICAL, installed_versions
from sweeps.wording import count_of


def run(
    study: StudySource,
    store: Location,
    overrides: Overrides = (),
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Client | None = None,
    retry_failed: bool = False,
    fail_fast: bool = False,
    detach: bool = False,
    quiet: bool = False,
) -> Sweep:
    """Compute whatever `store` lacks of `study`, widening it if need be, and return it opened.

    `study` is a built-in name, a TOML file or a `Study`. `overrides` maps dotted keys to values.
    The work goes to `client`, to `scheduler` (an address or a scheduler file) or to `workers` new
    local processes; otherwise to the study's [cluster], or to one local process per core.
    A realization that raises is recorded while the rest go on, unless `fail_fast` is set: see
    `Sweep.status()`. It is tried again only with `retry_failed`. With `detach`, the run goes on
    in the cluster after this returns.
    """
    study = load_study(study, overrides)
    choice = ClusterChoice(workers, scheduler, client, study.cluster)
    if detach and scheduler is None and client is None:
        raise SweepError("--detach needs a cluster that outlives this command: add --scheduler.")
    sources = read_sources(study)
    with using(sources):
        plan = plan_store(study)
    say = Reporter(quiet=quiet).say
    with explaining(store), ExitStack() as cluster, ExitStack() as holding:
        place = place_of(store)
        # Whatever can be refused is refused before anything is written.
        last_run = latest_holder(place)
        match, backlog = _survey(store, study, sources, plan, retry_failed)
        claim = Claim.of_new_run(place, say)
        connected = None
        if backlog.tasks and not choice.is_local:
            connected = cluster.enter_context(choice.connect(backlog.tasks))
        mark(place)
        holding.enter_context(claim)
        if not claim.follows_ended(last_run):  # Another run may have written since the survey.
            match, backlog = _survey(store, study, sources, plan, retry_failed)
        for line in _introduction(match, plan, backlog):
            say(line)
        lay_out(claim, match, plan)
        orders = Orders(
            study=match.asked,
            sources=match.sources,
            versions=installed_versions(),
            plan=plan,
            kept_chains=match.whole.kept_chains,
            retry_failed=retry_failed,
            fail_fast=fail_fast,
            expected_threads=choice.expected_threads,
        )
        driver = Driver(orders, claim)
        if backlog.tasks:
            wanted = useful_workers(study, backlog.tasks)
            connected = connected or cluster.enter_context(choice.connect(wanted))
            for line in choice.greeting(connected):
                say(line)
            if detach:
                hand_over(connected, orders, claim)
                return Sweep(store)
            total = study.realization_count
            with ProgressBar(total - backlog.realizations, total, quiet=quiet) as bar:
                driver.compute(connected, bar)
        driver.finish()
    return Sweep(store)


def _survey(
    store: Location, study: Study, sources: Sources, plan: StorePlan, retry_failed: bool
) -> tuple[Match, Backlog]:
    match = match_store(store, study, sources)
    backlog = count_missing(match, plan, retry_failed=retry_failed)
    check_room(place_of(store), study, plan, backlog)
    return match, backlog


def _introduction(match: Match, plan: StorePlan, backlog: Backlog) -> list[str]:
    study, whole = match.asked, match.whole
    total = count_of(study.realization_count, "realization")
    lines = [
        f"{study.name}: {backlog.realizations:,} of {total} to compute, "
        f"in {count_of(backlog.tasks, 'task')}"
    ]
    if others := whole.realization_count - study.realization_count:
        lines.append(f"The store's grid has {others:,} more, which this run leaves as they are.")
    if not backlog.tasks:
        return lines
    if match.regained_chains:
        lines.append("Some finished realizations are computed again, to keep their chains.")
    now = installed_versions()
    then: Any = now if match.root is None else match.root.attrs.get("versions", now)
    if changed := [f"{k} {v}" for k, v in then.items() if k in NUMERICAL and v != now.get(k)]:
        lines.append(f"The store was begun with {', '.join(changed)}; last digits may now differ.")
    return lines + plan.notes
