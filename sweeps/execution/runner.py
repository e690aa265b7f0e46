"""Run a study: validate it, prepare its store, and compute the blocks that are missing."""

import uuid
from collections.abc import Iterator
from concurrent.futures import CancelledError
from functools import partial
from itertools import islice

import dask
import numpy as np
import zarr
from distributed import Client, Future, KilledWorker, as_completed

from sweeps.errors import SweepError
from sweeps.execution.cluster import check_choice, connect
from sweeps.execution.progress import ProgressBar, Reporter
from sweeps.execution.task import run_block, useful_workers
from sweeps.store.blocks import Block, BlockWriter, is_missing, missing_blocks
from sweeps.store.creation import existing_store, prepare_store
from sweeps.store.format import STATUS, Location, array_at
from sweeps.store.plan import plan_store
from sweeps.store.ratios import write_ratios
from sweeps.store.reading import Sweep
from sweeps.study.loading import Overrides, StudySource, load_study
from sweeps.study.schema import Study

TASKS_PER_THREAD = 4
RESUME = "Finished blocks are stored; run the same command to continue."


def run(
    study: StudySource,
    store: Location,
    overrides: Overrides = (),
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Client | None = None,
    retry_failed: bool = False,
    quiet: bool = False,
) -> Sweep:
    """Compute whatever `store` lacks of `study`, and return the opened store.

    `study` is a built-in name, a TOML file or a `Study`. `overrides` maps dotted keys to values.
    The work goes to `client`, to the scheduler at that address, or to `workers` new local
    processes (one per core by default). A realization that raises is recorded while the rest go
    on: see `Sweep.status()`. It is tried again only with `retry_failed`.
    """
    study = load_study(study, overrides)
    check_choice(workers, scheduler, client)
    plan = plan_store(study)
    reporter = Reporter(quiet=quiet)
    total = study.realization_count
    try:
        found = existing_store(store, study)
        missing, tasks = count_missing(study, found, plan.block_size, retry_failed=retry_failed)
        reporter.say(
            f"{study.name}: {missing:,} of {total:,} realizations to compute, in {tasks:,} tasks"
        )
        if missing:
            for note in plan.notes:
                reporter.say(note)
            with connect(workers, scheduler, client, useful_workers(study, tasks)) as connected:
                root = prepare_store(store, study, plan)
                _announce(connected, reporter)
                blocks = missing_blocks(root, study, plan, retry_failed=retry_failed)
                writer = BlockWriter(root, study, plan)
                with ProgressBar(total - missing, total, quiet=quiet) as bar:
                    _compute(connected, study, blocks, writer, bar)
        write_ratios(prepare_store(store, study, plan), study)
    except KilledWorker as error:
        raise SweepError(
            f"Workers kept dying on the task {error.task}, perhaps for lack of memory: try fewer "
            f"workers. {RESUME}"
        ) from error
    except CancelledError as error:
        raise SweepError(f"The cluster dropped the run ({error}). {RESUME}") from error
    except OSError as error:
        raise SweepError(
            f"The run into {store} stopped: {error}. Mend that and run the same command; "
            "it keeps what is already stored."
        ) from error
    return Sweep(store)


def count_missing(
    study: Study, root: zarr.Group | None, block_size: int, *, retry_failed: bool
) -> tuple[int, int]:
    """How many realizations are left to compute, and in how many tasks."""
    if root is None:
        blocks_per_cell = -(-study.grid.realizations // block_size)
        return study.realization_count, study.cell_count * blocks_per_cell
    status = array_at(root, STATUS)
    missing = is_missing(np.asarray(status[...]), retry_failed=retry_failed)
    starts = np.arange(0, status.shape[-1], status.chunks[-1])
    return int(missing.sum()), int(np.logical_or.reduceat(missing, starts, axis=-1).sum())


def _announce(client: Client, reporter: Reporter) -> None:
    if client.dashboard_link:
        reporter.say(f"Dashboard: {client.dashboard_link}")
    if not client.nthreads():
        reporter.say("The scheduler has no workers yet; waiting for one to join.")


def _compute(
    client: Client, study: Study, blocks: Iterator[Block], writer: BlockWriter, bar: ProgressBar
) -> None:
    """Keep a few tasks per thread in flight, so that memory does not grow with the study."""
    run_id = uuid.uuid4().hex[:8]
    in_flight: set[Future] = set()
    finished = as_completed(loop=client.loop)
    try:
        while True:
            window = TASKS_PER_THREAD * max(1, sum(client.nthreads().values()))
            for block in islice(blocks, max(0, window - len(in_flight))):
                # Bound in a partial, the arguments are not searched for Dask collections.
                task = dask.delayed(partial(run_block, study, block, writer), name="block")
                future = client.compute(task(dask_key_name=task_name(block, run_id)))
                in_flight.add(future)
                finished.add(future)
            if not in_flight:
                return
            for future in finished.next_batch():
                bar.advance(*future.result())
                in_flight.remove(future)
                future.release()
    finally:
        for future in in_flight:
            future.release()


def task_name(block: Block, run_id: str) -> str:
    """The dashboard groups tasks by the first word, and shows the rest on hover."""
    cell = ",".join(f"{axis}={value}" for axis, value in block.cell.items())
    return f"realizations-{block.realizations[0]}..{block.realizations[-1]}-{cell}-{run_id}"
