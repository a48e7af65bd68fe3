"""A graph of scalar operations, and its reverse-mode derivative."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

Value: TypeAlias = "Node | float"


@dataclass(frozen=True, eq=False)
class Node:
    """One scalar: `code` with its arguments filled in. Nodes are numbered as they are made."""

    graph: "Graph"
    number: int
    code: str
    arguments: tuple[Value, ...]

    def __add__(self, other: Value) -> Value:
        return self if other == 0 else self.graph.apply("{} + {}", self, other)

    def __sub__(self, other: Value) -> Value:
        return self if other == 0 else self.graph.apply("{} - {}", self, other)

    def __rsub__(self, other: Value) -> Value:
        return -self if other == 0 else self.graph.apply("{} - {}", other, self)

    def __mul__(self, other: Value) -> Value:
        if other in (0, 1, -1):
            return 0.0 if other == 0 else self if other == 1 else -self
        return self.graph.apply("{} * {}", self, other)

    def __truediv__(self, other: Value) -> Value:
        return self.graph.apply("{} / {}", self, other)

    def __rtruediv__(self, other: Value) -> Value:
        return self.graph.apply("{} / {}", other, self)

    def __neg__(self) -> Value:
        return self.graph.apply("-{}", self)

    __radd__, __rmul__ = __add__, __mul__


WHERE, LESS = "{1} if {0} else {2}", "{} < {}"
SQRT, SIGN, DETACH = "np.sqrt({})", "np.sign({})", "({})"


class Graph:
    """Makes nodes, and never the same one twice."""

    def __init__(self) -> None:
        self._nodes: dict[tuple[object, ...], Node] = {}

    def apply(self, code: str, *arguments: Value) -> Node:
        """The node for an operation, given as Python with a {} for each argument."""
        is_commutative = code in ("{} + {}", "{} * {}")
        key = (code, frozenset(arguments)) if is_commutative else (code, *arguments)
        if key not in self._nodes:
            self._nodes[key] = Node(self, len(self._nodes), code, arguments)
        return self._nodes[key]

    def needed_for(self, results: Sequence[Value]) -> list[Node]:
        """The nodes that `results` depend on, in an order that computes them."""
        needed = {each for each in results if isinstance(each, Node)}
        for node in reversed(self._nodes.values()):
            if node in needed:
                needed.update(each for each in node.arguments if isinstance(each, Node))
        return sorted(needed, key=lambda node: node.number)

    def gradients(self, results: Sequence[Value], seeds: Sequence[Node]) -> dict[Value, Value]:
        """The gradient of Σ seed × result by every node."""
        totals: dict[Value, Value] = {}
        for result, seed in zip(results, seeds, strict=True):
            totals[result] = totals.get(result, 0.0) + seed
        for node in reversed(self.needed_for(results)):
            if not node.arguments or node.code in (SIGN, LESS, DETACH) or node not in totals:
                continue
            slopes = _SLOPES[node.code](self.apply, node, *node.arguments)
            for argument, slope in zip(node.arguments, slopes, strict=True):
                if isinstance(argument, Node):
                    totals[argument] = totals.get(argument, 0.0) + totals[node] * slope
        return totals


# The slope of each operation by each argument, given the graph's `apply` and the result y.
_SLOPES: dict[str, Callable[..., tuple[Value, ...]]] = {
    "{} + {}": lambda f, y, a, b: (1.0, 1.0),
    "{} - {}": lambda f, y, a, b: (1.0, -1.0),
    "{} * {}": lambda f, y, a, b: (b, a),
    "{} / {}": lambda f, y, a, b: (1 / b, -y * (1 / b)),
    "-{}": lambda f, y, a: (-1.0,),
    SQRT: lambda f, y, a: (0.5 / y,),
    "np.abs({})": lambda f, y, a: (f(SIGN, a),),
    "np.exp({})": lambda f, y, a: (y,),
    "np.cos({})": lambda f, y, a: (-f("np.sin({})", a),),
    "np.sin({})": lambda f, y, a: (f("np.cos({})", a),),
    "np.tanh({})": lambda f, y, a: (1 - y * y,),
    "np.log({})": lambda f, y, a: (1 / a,),
    "np.log1p({})": lambda f, y, a: (1 / (1 + a),),
    "np.arctan({})": lambda f, y, a: (1 / (1 + a * a),),
    "np.arcsin({})": lambda f, y, a: (1 / f(SQRT, 1 - a * a),),
    "np.arcsinh({})": lambda f, y, a: (1 / f(SQRT, 1 + a * a),),
    "np.arctan2({}, {})": lambda f, y, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    WHERE: lambda f, y, test, a, b: (0.0, f(WHERE, test, 1.0, 0.0), f(WHERE, test, 0.0, 1.0)),
}
