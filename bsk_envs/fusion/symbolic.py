"""The part of the array API that observations and costs use, over arrays of graph nodes."""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, Literal

import numpy as np

from bsk_envs.fusion.graph import DETACH, LESS, WHERE, Graph


def _operator(function: Callable[[Any, Any], Any], reflected: bool = False) -> Any:
    def method(self: "SymbolicArray", other: Any) -> "SymbolicArray":
        pair = (self.nodes, _nodes(other))
        return self.new_tensor(function(*(pair[::-1] if reflected else pair)))

    return method


def _nodes(values: Any) -> np.ndarray:
    if isinstance(values, SymbolicArray):
        return values.nodes
    values = np.asarray(values)
    return values if values.dtype == object else values.astype(float).astype(object)


class SymbolicArray:
    """One row of a batch. Whatever is done to it is recorded in its graph."""

    __array_ufunc__ = None  # so that NumPy arrays defer to the reflected operators

    def __init__(self, graph: Graph, nodes: np.ndarray) -> None:
        self.graph, self.nodes, self.shape = graph, nodes, nodes.shape

    def __array_namespace__(self, api_version: str | None = None) -> "Namespace":
        return Namespace(self)

    def new_tensor(self, values: Any) -> "SymbolicArray":
        """Constants or nodes as an array of this graph; named as torch names it."""
        return SymbolicArray(self.graph, _nodes(values))

    def elementwise(self, code: str, *operands: Any) -> "SymbolicArray":
        """Apply an operation to broadcast operands."""
        apply = np.frompyfunc(lambda *values: self.graph.apply(code, *values), len(operands), 1)
        return self.new_tensor(apply(*map(_nodes, operands)))

    def detach(self) -> "SymbolicArray":
        """The same values, through which no gradient passes; named as torch names it."""
        return self.elementwise(DETACH, self)

    def __getitem__(self, index: Any) -> "SymbolicArray":
        return self.new_tensor(self.nodes[index])

    def __neg__(self) -> "SymbolicArray":
        return self.new_tensor(-self.nodes)

    def __lt__(self, other: Any) -> "SymbolicArray":
        return self.elementwise(LESS, self, other)

    __add__ = __radd__ = _operator(operator.add)
    __mul__ = __rmul__ = _operator(operator.mul)
    __sub__, __rsub__ = _operator(operator.sub), _operator(operator.sub, True)
    __truediv__, __rtruediv__ = _operator(operator.truediv), _operator(operator.truediv, True)
    __matmul__ = _operator(operator.matmul)


def _unary(name: str) -> Any:
    return lambda self, x: x.elementwise(f"np.{name}({{}})", x)


class Namespace:
    """The array API's functions, for symbolic arrays."""

    def __init__(self, array: SymbolicArray) -> None:
        self._array, self.__name__ = array, __name__

    sqrt, sign, abs, log, log1p = map(_unary, ("sqrt", "sign", "abs", "log", "log1p"))
    exp, cos, sin, tanh = map(_unary, ("exp", "cos", "sin", "tanh"))
    atan, asin, asinh = map(_unary, ("arctan", "arcsin", "arcsinh"))

    def atan2(self, y: SymbolicArray, x: SymbolicArray) -> SymbolicArray:
        return y.elementwise("np.arctan2({}, {})", y, x)

    def where(self, test: SymbolicArray, yes: Any, no: Any) -> SymbolicArray:
        return test.elementwise(WHERE, test, yes, no)

    def minimum(self, x: SymbolicArray, other: Any) -> SymbolicArray:
        return self.where(x.new_tensor(other) < x, other, x)

    def maximum(self, x: SymbolicArray, other: Any) -> SymbolicArray:
        return self.where(x < other, other, x)

    def clip(self, x: SymbolicArray, low: Any, high: Any) -> SymbolicArray:
        return self.maximum(x if high is None else self.minimum(x, high), low)

    def reshape(self, x: SymbolicArray, shape: tuple[int, ...]) -> SymbolicArray:
        return x.new_tensor(x.nodes.reshape(shape))

    def max(self, x: SymbolicArray, axis: Literal[-1], keepdims: Literal[True]) -> SymbolicArray:
        columns = (x[:, column, None] for column in range(x.shape[1]))
        return reduce(lambda most, each: self.where(most < each, each, most), columns)

    def concat(self, parts: Sequence[SymbolicArray], axis: int) -> SymbolicArray:
        return self._array.new_tensor(np.concatenate([part.nodes for part in parts], axis))

    def zeros_like(self, x: SymbolicArray) -> SymbolicArray:
        return x.new_tensor(np.zeros(x.shape))

    def ones_like(self, x: SymbolicArray) -> SymbolicArray:
        return x.new_tensor(np.ones(x.shape))
