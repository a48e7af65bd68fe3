"""Functions that are compiled once, and are then called from NumPy or from another program."""

import itertools
import threading
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from bsk_envs.maths.tracer.compiled import FusedFunction
from bsk_envs.maths.tracer.graph import Node, Value
from bsk_envs.maths.tracer.program import Break, Program, Repeat, live_nodes
from bsk_envs.maths.tracer.recurrence import Recurrence
from bsk_envs.maths.tracer.stages import run_on_rows
from bsk_envs.maths.tracer.symbolic import Namespace, SymbolicArray
from flight_software.maths.arrays import Array, Floats

_DENSE_LAYER = 128
"""A matrix with this many non-zero elements, and no more zeros than that, is run as a loop."""
_TRACING = threading.RLock()


class ProgramGraph(Recurrence):
    """A graph that is compiled to run forwards only, so any call may break it up."""

    has_fixed_repeats = False

    def __init__(self) -> None:
        super().__init__()
        self.breaks: list[Break] = []

    def like(self, values: np.ndarray) -> "ProgramArray":
        """New inputs, shaped as one row of `values`."""
        return ProgramArray(self, super().like(values).nodes)

    def call(self, callee: Any, inputs: list[Value], width: int) -> "ProgramArray":
        """The row of `width` outputs of anything that a `Break` can call."""
        self.breaks.append(Break(callee, inputs, self.inputs(max(width, 1))))
        return ProgramArray(self, np.array([self.breaks[-1].outputs[:width]], object))

    def repeat(self, function: FusedFunction, count: Array, inputs: Sequence[Array]) -> Array:
        """As `repeated`, where `count` may be traced."""
        used = [value for index in function.used for value in inputs[index].values()]
        repeats = inputs[0].new_tensor(count).values()
        return self.call(Repeat(function.program), [*used, *repeats], inputs[0].shape[1])


class ProgramArray(SymbolicArray):
    """An array of a `ProgramGraph`."""

    graph: ProgramGraph

    def new_tensor(self, values: Any) -> "ProgramArray":
        """As its base class's, but a large constant stays an array of floats while it can."""
        if isinstance(values, _Constant):
            return values
        is_floats = isinstance(values, np.ndarray) and values.dtype != object
        if is_floats and values.size >= _DENSE_LAYER:
            return _Constant(self.graph, values)
        return ProgramArray(self.graph, self.as_nodes(values))

    def per_row(self, values: Floats) -> "ProgramArray":
        """Inputs that stand for each episode's own row of `values`."""
        traced = self.graph.like(values)
        self.graph.episode_inputs.append((lambda: values, traced.values()))  # type: ignore[arg-type]
        return traced

    def __array_namespace__(self, api_version: str | None = None) -> Namespace:
        return _Namespace(self)


class _Constant(ProgramArray):
    """Perhaps the weights of a layer, which would take long to turn into Python's numbers."""

    def __init__(self, graph: ProgramGraph, floats: np.ndarray) -> None:
        self.graph, self.floats, self.shape, self.ndim = graph, floats, floats.shape, floats.ndim

    @cached_property
    def nodes(self) -> np.ndarray:  # type: ignore[override]
        return self.as_nodes(self.floats)

    @property
    def T(self) -> ProgramArray:
        return self.new_tensor(self.floats.T)


class _Namespace(Namespace):
    def matmul(self, x: Any, y: Any) -> SymbolicArray:
        x, y = self.asarray(x), self.asarray(y)
        if isinstance(y, _Constant) and y.ndim == 2 and x.shape == (1, len(y.floats)):
            if not any(isinstance(each, Node) for each in x.values()):
                return self.asarray(np.array(x.nodes, float) @ y.floats)
            if np.count_nonzero(y.floats) >= max(_DENSE_LAYER, y.floats.size / 2):
                return y.graph.call(y.floats, x.values(), y.shape[1])
        return super().matmul(x, y)


class Subprogram:
    """A function of 2-D arrays, each row on its own, which is compiled when it is first called.

    On NumPy arrays it is one compiled call, and in a `ProgramGraph` a call of the same code. Any
    other kind of array goes to the function itself, as all do if a part of it is `in_python`. It
    computes in `dtype`, and gives float64.
    """

    def __init__(
        self, function: Callable[..., Sequence[Array]], dtype: type[np.floating] = np.float64
    ) -> None:
        self._function, self._dtype = function, dtype
        self._traces: dict[tuple[int, ...], _Trace] = {}

    def __getstate__(self) -> dict[str, Any]:
        """Machine code belongs to one process, so a copy loads its own from the cache."""
        return vars(self) | {"_traces": {}}

    def __call__(self, *inputs: Array) -> Sequence[Array]:
        """The function's outputs. The last input's type decides how they are computed."""
        if not isinstance(last := inputs[-1], np.ndarray | ProgramArray):
            return self._function(*inputs)
        widths = tuple([each.shape[1] for each in inputs])
        if (trace := self._traces.get(widths)) is None:
            with _TRACING:  # threads that begin together would each trace it
                trace = self._traces.get(widths) or _Trace(self._function, widths, self._dtype)
                self._traces[widths] = trace
        if trace.calls_python:
            return self._function(*inputs)
        if isinstance(last, np.ndarray):
            flat: Array = trace.run([*inputs, *trace.per_row])
        else:
            given = [*map(last.new_tensor, inputs), *map(last.per_row, trace.per_row)]
            values = [value for each in given for value in each.values()]
            used = [values[column] for column in trace.used]
            flat = last.graph.call(trace.program, used, trace.program.outputs)
        return [flat[:, columns] for columns in trace.columns]


class _Trace:
    """A function's program for inputs of some widths. It takes only the columns that it `used`."""

    def __init__(
        self,
        function: Callable[..., Sequence[Array]],
        widths: Sequence[int],
        dtype: type[np.floating],
    ) -> None:
        graph = ProgramGraph()
        arrays = [graph.like(np.zeros((1, width))) for width in widths]
        inputs = [node for each in arrays for node in each.values()]
        results = [arrays[-1].new_tensor(each).values() for each in function(*arrays)]
        self.calls_python = any(callable(each.callee) for each in graph.breaks)
        if self.calls_python:
            return
        self.per_row = [find() for find, _ in graph.episode_inputs]
        inputs += [node for _, nodes in graph.episode_inputs for node in nodes]
        outputs = [*itertools.chain(*results)]
        live = set(live_nodes(outputs, graph.breaks))
        self.used = np.flatnonzero([node in live for node in inputs])
        self.program = Program(graph, [inputs[k] for k in self.used], outputs, graph.breaks, dtype)  # type: ignore[misc]
        edges = itertools.accumulate(map(len, results), initial=0)
        self.columns = [*itertools.starmap(slice, itertools.pairwise(edges))]

    def run(self, arrays: list[Floats]) -> Floats:
        program, inputs = self._in_float64, np.concatenate(arrays, axis=1, dtype=np.float64)
        outputs = np.empty((len(inputs), program.outputs))
        inputs = inputs.take(self.used, axis=1)
        run_on_rows(program.stages, program.size, inputs, outputs, program.inputs)
        return outputs

    @cached_property
    def _in_float64(self) -> Program:
        if self.program.dtype is np.float64:
            return self.program
        graph = ProgramGraph()
        inputs = graph.inputs(self.program.inputs)
        outputs = graph.call(self.program, [*inputs], self.program.outputs).values()
        return Program(graph, inputs, outputs, graph.breaks)


def in_python(
    function: Callable[..., Floats], width: int, *inputs: Array, tiles_at_once: int = 1
) -> Array:
    """`function(episodes, *inputs)`, which gives `width` columns, as a step of a program.

    It is for what cannot be traced, such as Basilisk. `episodes` is the slice of the batch that the
    arrays have rows for, which is at most `tiles_at_once` tiles. The first input's type says
    whether this is a trace.
    """
    if not isinstance(first := inputs[0], ProgramArray):
        return function(slice(None), *inputs)
    rows = [first.new_tensor(each).values() for each in inputs]
    edges = itertools.accumulate(map(len, rows), initial=0)
    columns = [*itertools.starmap(slice, itertools.pairwise(edges))]

    def on_parts(episodes: slice, flat: Floats) -> Floats:
        return function(episodes, *[flat[:, each] for each in columns])

    on_parts.tiles_at_once = tiles_at_once  # type: ignore[attr-defined]
    return first.graph.call(on_parts, [*itertools.chain(*rows)], width)
