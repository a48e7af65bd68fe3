"""Cuts a recurrence and its gradient into kernels, and gives each value that they share a cell.

A kernel sees four blocks: this step's frame, the next step's, the episodes' constants, and the
gradients. Frames are kept for the way back, on which all that is cheap is worked out again.
"""

import bisect
from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

from bsk_envs.maths.tracer.graph import DETACH, OPERATIONS, Node, Value, accumulate, reached
from bsk_envs.maths.tracer.machine_code import Cell, Kernel
from bsk_envs.maths.tracer.recurrence import Recurrence

FRAME, NEXT_FRAME, CONSTANTS, GRADIENTS = range(4)
_COSTLY = {"sqrt", "exp", "log", "log1p", "sin", "cos", "tanh", "atan", "asin", "asinh", "atan2"}


class CallRows(NamedTuple):
    """The rows of the frame that a call reads and fills, and those of the gradients by them."""

    inputs: slice
    outputs: slice
    by_inputs: slice
    by_outputs: slice


class Schedule:
    """The kernels for `carried`, which maps each input of a step to its value a step later.

    The frame begins with `carried` and the cost. The gradients begin with those by the `active`
    values of the next step, and then of this one. The constants begin with each episode's `weight`.
    One of the graph's calls comes between each two kernels of `forward`, and of `backward`.
    """

    def __init__(
        self, graph: Recurrence, carried: dict[Node, Value], cost: Value, weight: Node
    ) -> None:
        self._graph, self.heights = graph, [0] * 4
        self.cells: dict[Node, Cell] = {}
        self._stores: list[tuple[Cell, Value]] = []
        earlier = {node: [value] for node, value in carried.items()}
        earlier |= {node: call.inputs for call in graph.calls for node in call.outputs}
        live = reached([cost], lambda node: earlier.get(node, node.arguments))
        moving = reached(
            [cost], lambda x: x.arguments if OPERATIONS.get(x.code) else earlier.get(x, ())
        )
        self.carried = sorted(carried.keys() & set(live), key=lambda node: node.number)
        self.active = sorted(carried.keys() & set(moving), key=lambda node: node.number)
        self._load(FRAME, self.carried)
        self._stores += [((NEXT_FRAME, row), carried[x]) for row, x in enumerate(self.carried)]
        self.cost_row = self._store(FRAME, [cost])
        for _, _, nodes in graph.step_inputs:
            self._load(FRAME, sorted(set(live) & set(nodes), key=lambda node: node.number))
        self._load(CONSTANTS, [weight, *(x for _, nodes in graph.episode_inputs for x in nodes)])
        places = [(self._store(FRAME, c.inputs), self._load(FRAME, c.outputs)) for c in graph.calls]

        cuts = [call.outputs[0].number for call in graph.calls]
        parts = [
            [x for x in live if bisect.bisect(cuts, x.number) == k] for k in range(len(cuts) + 1)
        ]
        self._keep(FRAME, (x for x in live if x.code in _COSTLY))
        # No gradient passes into an estimator, so the way back need not run it again.
        estimates = (x for x in moving if x.code == DETACH)
        self._keep(FRAME, (x for x in estimates if cast(Node, x.arguments[0]).arguments))
        self.forward = self._kernels(FRAME, cuts, 0)

        begun, totals = graph.size, {}  # type: ignore[var-annotated]
        seeds, self._stores, cuts = graph.inputs(len(self.active)), [], []
        by_places: list[tuple[int, int]] = []
        self._load(GRADIENTS, seeds)
        self.heights[GRADIENTS] += len(seeds)
        accumulate(totals, [cost, *map(carried.__getitem__, self.active)], [weight, *seeds])
        for call, part in zip(graph.calls[::-1], parts[::-1], strict=False):
            graph.pull_back(totals, part)
            by_outputs = self._store(GRADIENTS, [totals.get(x, 0.0) for x in call.outputs])
            cuts.append(graph.size)
            shares = graph.inputs(len(call.inputs))
            by_places.insert(0, (self._load(GRADIENTS, shares), by_outputs))
            accumulate(totals, call.inputs, shares)
        graph.pull_back(totals, parts[0])
        by_active = enumerate((totals.get(x, 0.0) for x in self.active), len(seeds))
        self._stores += [((GRADIENTS, row), value) for row, value in by_active]
        self.backward = self._kernels(GRADIENTS, cuts, begun)

        self.calls = []
        for call, firsts, by_firsts in zip(graph.calls, places, by_places, strict=True):
            spans = zip(
                (*firsts, *by_firsts), [len(call.inputs), len(call.outputs)] * 2, strict=True
            )
            self.calls.append(CallRows(*(slice(first, first + count) for first, count in spans)))

    def _load(self, block: int, nodes: Sequence[Node]) -> int:
        first = self.heights[block]
        self.cells |= {node: (block, row) for row, node in enumerate(nodes, first)}
        self.heights[block] += len(nodes)
        return first

    def _store(self, block: int, values: Sequence[Value]) -> int:
        first = self.heights[block]
        self._stores += [((block, row), value) for row, value in enumerate(values, first)]
        self.heights[block] += len(values)
        return first

    def _keep(self, block: int, nodes: Iterable[Node]) -> None:
        for node in nodes:
            if node not in self.cells:
                self.cells[node] = block, self._store(block, [node])

    def _kernels(self, block: int, cuts: list[int], begun: int) -> list[Kernel]:
        """One between each two cuts, for the nodes from number `begun` on."""

        def part(value: Value) -> int:
            return bisect.bisect(cuts, value.number) if isinstance(value, Node) else 0

        needed = self._graph.needed_for([value for _, value in self._stores])
        crossing = (x for node in needed for x in node.arguments if part(x) < part(node))
        self._keep(block, (x for x in crossing if isinstance(x, Node) and x.number >= begun))
        kernels = []
        for own in range(len(cuts) + 1):
            loads = {
                node: cell
                for node, cell in self.cells.items()
                if not node.arguments or node.number < begun or part(node) < own
            }
            stores = [each for each in self._stores if part(each[1]) == own]
            # Frames outgrow the cache. The observation's kernel has time to fetch the next one.
            is_longest = own == (0 if block == FRAME else len(cuts))
            first = len(self.carried) * (block == FRAME)
            rows = range(first, first + self.heights[FRAME] * is_longest)
            soon = [(NEXT_FRAME, row) for row in rows]
            kernels.append(Kernel(self._graph, loads, stores, soon=soon))
        return kernels
