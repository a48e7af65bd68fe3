"""Turns a traced function into Numba source, compiled once and kept in the user's cache."""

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
        self._forward = _Loop(graph, list(self._inputs), self._outputs)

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
        return _Loop(self._graph, [*self._inputs, *seeds], by_inputs)


class _Loop:
    """Constants are passed as an array, so spacecraft of one kind share one compiled loop."""

    def __init__(self, graph: Graph, parameters: list[str], outputs: list[Row]) -> None:
        constants: list[float] = []
        nodes = graph.needed_for([value for row in outputs for value in row])
        names: dict[Value, str] = {node: f"v{index}" for index, node in enumerate(nodes)}

        def name(value: Value) -> str:
            if isinstance(value, Node):
                return names[value]
            constants.append(value)
            return f"c[{len(constants) - 1}]"

        body = [f"{names[n]} = {n.code.format(*map(name, n.arguments))}" for n in nodes]
        lines = [f"rows = len({parameters[0]})"]
        for index, row in enumerate(outputs):
            lines.append(f"y{index} = np.empty((rows, {len(row)}))")
            body += [f"y{index}[i, {column}] = {name(value)}" for column, value in enumerate(row)]
        lines += ["for i in range(rows):", *(f"    {line}" for line in body)]
        lines.append(f"return {''.join(f'y{index}, ' for index in range(len(outputs)))}")
        header = f"import numpy as np\n\n\ndef loop(c, {', '.join(parameters)}):"
        self._function = _compile("\n    ".join([header, *lines]) + "\n", len(parameters))
        self._constants = np.array(constants, float)

    def __call__(self, *arrays: Floats) -> tuple[Floats, ...]:
        return self._function(self._constants, *arrays)


@cache
def _compile(source: str, parameters: int) -> Any:
    """The source holds only the operations' own templates and numbered names, no user's text."""
    module = types.ModuleType(f"slewlab_fused_{hashlib.sha256(source.encode()).hexdigest()[:24]}")
    sys.modules[module.__name__] = module  # Numba's cache looks the module up by name
    path = cache_folder() / f"{module.__name__}.py"
    try:
        if not path.exists():
            write_text(path, source)
    except OSError:  # a read-only home only costs compiling again next time
        pass
    exec(compile(source, path, "exec"), vars(module))
    matrix = numba.types.Array(numba.float64, 2, "A", readonly=True)
    signature = (numba.float64[::1], *[matrix] * parameters)
    return numba.njit(signature, cache=path.exists(), nogil=True, error_model="numpy")(module.loop)
