"""What a worker does with one block."""

from collections.abc import Sequence

import numpy as np
from threadpoolctl import threadpool_limits

from sweeps import experiment
from sweeps.errors import SweepError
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
        values = experiment.compute_block(study, cell, list(realizations))
        return BlockResult(list(realizations), values, {})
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
