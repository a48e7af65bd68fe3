"""Turns a traced function into a Numba loop, compiled once and kept in the user's cache."""

import hashlib
import sys
import types
from collections.abc import Callable, Sequence
from functools import cache, cached_property
from typing import Any

import numba
import numpy as np

from bsk_envs.arrays import Array, Floats
from bsk_envs.files import cache_folder, write_text
from bsk_envs.fusion.graph import Graph, Node, Value
from bsk_envs.fusion.lanes import LANES, Instruction, Operand, lane_step
from bsk_envs.fusion.symbolic import SymbolicArray

Row = list[Value]


class FusedFunction:
    """A function of 2-D arrays, each row on its own, as one float64 loop.

    `used` lists the inputs that it reads; only those are passed to it.
    """

    def __init__(self, function: Callable[..., Sequence[Array]], widths: Sequence[int]) -> None:
        self._graph = graph = Graph()
        inputs = [self._columns(f"x{index}", width) for index, width in enumerate(widths)]
        outputs = function(*(SymbolicArray(graph, np.array([row], object)) for row in inputs))
        self._outputs: list[Row] = [output.nodes.ravel().tolist() for output in outputs]
        self._results = [value for row in self._outputs for value in row]
        needed = set(graph.needed_for(self._results))
        self.used = [index for index, row in enumerate(inputs) if needed.intersection(row)]
        self._inputs = {f"x{index}": inputs[index] for index in self.used}
        self._forward = _Loop(graph, self._inputs, self._outputs)

    def _columns(self, name: str, width: int) -> list[Node]:
        return [self._graph.apply(f"{name}[i, {column}]") for column in range(width)]

    def __call__(self, *inputs: Floats) -> tuple[Floats, ...]:
        """The outputs, given the used inputs."""
        return self._forward(*inputs)

    def on(self, *inputs: Floats) -> tuple[Floats, ...]:
        """The outputs, given all the inputs."""
        return self._forward(*[inputs[index] for index in self.used])

    def pull_back(self, *inputs_then_gradients: Floats) -> tuple[Floats, ...]:
        """The gradients by the used inputs, given those inputs and the gradients by the outputs."""
        return self._backward(*inputs_then_gradients)

    @cached_property
    def _backward(self) -> "_Loop":
        seeds = {f"g{k}": self._columns(f"g{k}", len(row)) for k, row in enumerate(self._outputs)}
        totals = self._graph.gradients(self._results, [s for row in seeds.values() for s in row])
        by_inputs = [[totals.get(node, 0.0) for node in row] for row in self._inputs.values()]
        return _Loop(self._graph, self._inputs | seeds, by_inputs)


class _Loop:
    """Constants are passed as an array, so spacecraft of one kind share one compiled loop."""

    def __init__(self, graph: Graph, parameters: dict[str, list[Node]], outputs: list[Row]) -> None:
        constants: list[float] = []
        nodes = graph.needed_for([value for row in outputs for value in row])
        places = {node: index for index, node in enumerate(nodes)}
        cells = {
            node: (array, column)
            for array, row in enumerate(parameters.values())
            for column, node in enumerate(row)
        }

        def operand(value: Value) -> Operand:
            if isinstance(value, Node):
                return "v", places[value]
            constants.append(value)
            return "c", len(constants) - 1

        program = tuple((cells.get(n, n.code), tuple(map(operand, n.arguments))) for n in nodes)
        results = tuple(tuple(map(operand, row)) for row in outputs)
        self._function = _compile(program, results, tuple(map(len, parameters.values())))
        self._constants = np.array(constants, float)

    def __call__(self, *arrays: Floats) -> tuple[Floats, ...]:
        packed = [x if x.strides[1] == x.itemsize else np.ascontiguousarray(x) for x in arrays]
        return self._function(self._constants, *packed)


_SOURCE = """\
import numpy as np


def loop(constants, {inputs}):
    rows = len(x0)
    if {misfits}:
        raise ValueError("an array does not have the shape that this function was traced for")
    {outputs} = {allocations}
    for first in range(0, rows, {lanes}):
        step(first, constants, ({inputs}, {outputs}))
    return {outputs}
"""


@cache
def _compile(
    program: tuple[Instruction, ...],
    results: tuple[tuple[Operand, ...], ...],
    widths: tuple[int, ...],
) -> Any:
    """The source holds only numbered names, no user's text."""
    names = [f"x{index}" for index in range(len(widths))]
    source = _SOURCE.format(
        inputs=", ".join(names),
        misfits=" or ".join(f"x{k}.shape != (rows, {width})" for k, width in enumerate(widths)),
        outputs=" ".join(f"y{index}," for index in range(len(results))),
        allocations=" ".join(f"np.empty((rows, {len(row)}))," for row in results),
        lanes=LANES,
    )
    digest = hashlib.sha256(repr((source, program, results)).encode()).hexdigest()
    module = types.ModuleType(f"slewlab_fused_{digest[:24]}")
    sys.modules[module.__name__] = module  # Numba's cache looks the module up by name
    path = cache_folder() / f"{module.__name__}.py"
    try:
        if not path.exists():
            write_text(path, source)
    except OSError:  # a read-only home only costs compiling again next time
        pass
    vars(module)["step"] = lane_step(program, results)
    exec(compile(source, path, "exec"), vars(module))
    matrix = numba.types.Array(numba.float64, 2, "A", readonly=True)
    signature = (numba.float64[::1], *[matrix] * len(widths))
    return numba.njit(signature, cache=path.exists(), nogil=True, no_cfunc_wrapper=True)(
        module.loop
    )
