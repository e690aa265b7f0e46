"""Launch a lane function on a batch, compiled or on floats."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sysid_core.kernel.assembly import write_assembly
from sysid_core.kernel.compiler import load_function
from sysid_core.kernel.control import load, store
from sysid_core.kernel.graph import Count, Graph, Node, Scope, Table, tracing
from sysid_core.kernel.pace import Pace
from sysid_core.kernel.random import FloatRandom, Streams, TracedRandom
from sysid_core.kernel.symbols import as_array
from sysid_core.kernel.trees import leaves, map_leaves

# A short loop body waits on its own results; twice the lanes fill those gaps.
_SHORT_LOOP_OPERATIONS = 250


@dataclass(frozen=True)
class Rows:
    """A kernel argument of shape (lanes, rows, ...) to `scan` over. Any number of rows will do."""

    array: np.ndarray
    # Kept between launches, since packing a long record can cost more than a short launch.
    packed: dict[int, np.ndarray] = field(default_factory=dict, compare=False, repr=False)


@dataclass(frozen=True)
class _Output:
    buffer: int
    shape: tuple[int, ...]


@dataclass(frozen=True)
class _Program:
    run: Callable[..., None]
    width: int
    buffers: int
    unread: frozenset[int]
    outputs: Any


class Kernel:
    """`function`, written for one lane, made to take and return arrays with lanes as first axis.

    Arguments are nested tuples of arrays, `Rows`, `Streams` and ints (loop counts). An array with
    one lane is shared by all. A lane's result never depends on the other lanes.
    """

    def __init__(self, function: Callable[..., Any], compiled: bool = True) -> None:
        self._function, self._compiled = function, compiled
        self._programs: dict[str, _Program] = {}

    def __call__(self, *arguments: Any) -> Any:
        lanes = max(len(_array(leaf)) for leaf in leaves(arguments) if not isinstance(leaf, int))
        if not self._compiled:
            with np.errstate(all="ignore"):
                results = [self._function(*_lane(arguments, lane)) for lane in range(lanes)]
            return map_leaves(lambda *items: np.array(items, dtype=float), *results)
        signature = repr(map_leaves(_signature, arguments))
        if signature not in self._programs:
            self._programs[signature] = _build(self._function, arguments)
        return _launch(self._programs[signature], leaves(arguments), lanes)


def trace(function: Callable[..., Any], arguments: tuple[Any, ...]) -> tuple[Graph, Any]:
    counts = iter(range(len(leaves(arguments))))

    def symbolic(leaf: Any) -> Any:
        if isinstance(leaf, int):
            return Count(next(counts))
        buffer = graph.new_buffer()
        if isinstance(leaf, Rows):
            return Table(buffer, next(counts), leaf.array.shape[2:])
        return TracedRandom(buffer) if isinstance(leaf, Streams) else load(buffer, leaf.shape[1:])

    def output(leaf: Any) -> Table | _Output:
        if isinstance(leaf, Table):
            return leaf
        return _Output(store(as_array(leaf)), as_array(leaf).shape)

    # Folding constants may raise floating-point flags, which NumPy would report.
    with tracing() as graph, np.errstate(all="ignore"):
        return graph, map_leaves(output, function(*map_leaves(symbolic, arguments)))


def _array(leaf: Any) -> np.ndarray:
    if isinstance(leaf, Streams):
        return leaf.words
    return leaf.array if isinstance(leaf, Rows) else leaf


def _signature(leaf: Any) -> Any:
    if isinstance(leaf, int):
        return "count"
    return type(leaf).__name__, _array(leaf).shape[2 if isinstance(leaf, Rows) else 1 :]


def _lane(arguments: tuple[Any, ...], lane: int) -> tuple[Any, ...]:
    def pick(leaf: Any) -> Any:
        if isinstance(leaf, int):
            return leaf
        value = _array(leaf)[lane % len(_array(leaf))]
        return FloatRandom(value) if isinstance(leaf, Streams) else value

    return map_leaves(pick, arguments)


def _build(function: Callable[..., Any], arguments: tuple[Any, ...]) -> _Program:
    graph, outputs = trace(function, arguments)
    needed = graph.needed()
    loops = [item for item in needed if isinstance(item, Scope)]
    deepest = max(loop.depth for loop in loops)
    innermost = [loop for loop in loops if loop.depth == deepest]
    operations = max(sum(item in needed for item in loop.body) for loop in innermost)
    width = 16 if operations < _SHORT_LOOP_OPERATIONS else 8
    loads = [item for item in needed if isinstance(item, Node) and item.operation == "load"]
    unread = frozenset(range(graph.buffers)) - {node.detail.buffer for node in loads}
    run = load_function(write_assembly(graph, width))
    return _Program(run, width, graph.buffers, unread, outputs)


def _allocate(size: int, lanes: int) -> np.ndarray:
    """(size, lanes) doubles. Rows are an odd number of cache lines apart, so they share no set."""
    stride = (lanes // 8 | 1) * 8
    memory = np.empty(size * stride + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + size * stride].reshape(size, stride)[:, :lanes]


def _pack(array: np.ndarray, lanes: int) -> np.ndarray:
    """Lanes become the last axis; those left over in the last group repeat the last real one."""
    flat = array.reshape(len(array), -1)
    packed = _allocate(flat.shape[1], lanes)
    packed = packed.view(np.uint64) if array.dtype == np.uint64 else packed
    packed[:, : len(flat)] = flat.T
    packed[:, len(flat) :] = flat[-1:].T
    return packed


def _launch(program: _Program, arguments: list[Any], lanes: int) -> Any:
    width = program.width
    groups = math.ceil(lanes / width)
    inputs = [leaf for leaf in arguments if not isinstance(leaf, int)]
    if any(len(_array(leaf)) not in (1, lanes) for leaf in inputs):
        raise ValueError("kernel arguments differ in their number of lanes")
    counts = [
        leaf.array.shape[1] if isinstance(leaf, Rows) else leaf
        for leaf in arguments
        if isinstance(leaf, Rows | int)
    ]

    def pack(index: int, leaf: Any) -> np.ndarray:
        if index in program.unread and not isinstance(leaf, Streams):
            return np.empty((0, 0))
        size = width if len(_array(leaf)) == 1 else groups * width
        kept = leaf.packed if isinstance(leaf, Rows) else {}
        if size not in kept:
            kept[size] = _pack(_array(leaf), size)
        return kept[size]

    buffers = {index: pack(index, leaf) for index, leaf in enumerate(inputs)}

    def allocate(output: Table | _Output) -> np.ndarray:
        shape = output.shape if isinstance(output, _Output) else output.row_shape
        shape = (counts[output.count], *shape) if isinstance(output, Table) else shape
        buffers[output.buffer] = _allocate(math.prod(shape), groups * width)
        return np.moveaxis(buffers[output.buffer][:, :lanes].reshape(*shape, lanes), -1, 0)

    results = map_leaves(allocate, program.outputs)
    table = np.array(
        [
            (buffer.ctypes.data, buffer.strides[0], 8 * width if buffer.shape[1] > width else 0)
            for buffer in (buffers[index] for index in range(program.buffers))
        ],
        dtype=np.uint64,
    )
    lengths = np.array(counts, dtype=np.int64)
    Pace().in_pieces(
        groups, 1, lambda a, b: program.run(table.ctypes.data, lengths.ctypes.data, a, b)
    )
    for index, leaf in enumerate(inputs):
        if isinstance(leaf, Streams):
            leaf.words[:] = buffers[index][:, :lanes].T
    return results
