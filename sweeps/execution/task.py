"""What a worker does with one block."""

import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from functools import partial
from typing import Any

import numpy as np
from distributed import KilledWorker, get_worker, worker_client
from distributed.comm import CommClosedError
from threadpoolctl import threadpool_limits

from sweeps import experiment
from sweeps.errors import SweepError
from sweeps.experiment.spreading import spreads_evaluations
from sweeps.store.blocks import Block, BlockResult, BlockWriter
from sweeps.study.schema import Cell, Study

MAX_ERROR_LENGTH = 500


def run_block(study: Study, block: Block, writer: BlockWriter) -> tuple[int, int]:
    """Compute and store a block. Returns how many realizations are done and how many failed."""
    if not writer.reaches_store():
        raise SweepError(
            "A worker cannot see the store. Put it in a folder that every worker has under the "
            "same path."
        )
    with threadpool_limits(1):
        result = compute(study, block.cell, block.realizations)
    writer.write(block, result)
    return len(result.done), len(result.errors)


def compute(study: Study, cell: Cell, realizations: Sequence[int]) -> BlockResult:
    """Compute realizations together or, if that raises, singly, to lose only those at fault."""
    try:
        nested = {"mapper": map_on_cluster} if spreads_evaluations(study) else {}
        values = experiment.compute_block(study, cell, list(realizations), **nested)
        return BlockResult(list(realizations), values, {})
    except (CancelledError, KilledWorker, CommClosedError):
        raise  # The cluster's trouble is no fault of a realization, which stays pending.
    except Exception as error:
        if len(realizations) == 1:
            message = f"{type(error).__name__}: {error}"[:MAX_ERROR_LENGTH]
            return BlockResult([], {}, {realizations[0]: message})
    singles = [compute(study, cell, [number]) for number in realizations]
    good = [single for single in singles if single.done]
    return BlockResult(
        done=[single.done[0] for single in good],
        values={
            path: np.concatenate([single.values[path] for single in good])
            for path in (good[0].values if good else ())
        },
        errors={number: text for single in singles for number, text in single.errors.items()},
    )


def map_on_cluster(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """On a worker, run each item as a task of its own; anywhere else, run them in turn."""
    try:
        get_worker()
    except ValueError:
        return list(map(function, items))
    # This gives up the worker's thread while it waits, so even a single worker gets through.
    with worker_client() as client:
        # Bound in a partial, the arguments are not searched for Dask collections.
        calls = [partial(_on_one_thread, function, item) for item in items]
        return client.gather([client.submit(call, key=_evaluation_name()) for call in calls])


def _evaluation_name() -> str:
    return f"likelihood-{uuid.uuid4().hex}"


def _on_one_thread(function: Callable[[Any], Any], item: Any) -> Any:
    with threadpool_limits(1):
        return function(item)


def useful_workers(study: Study, tasks: int) -> int:
    """How many workers this many tasks can keep busy."""
    return tasks * study.sampler.draws if spreads_evaluations(study) else tasks
