"""Emits a graph as LLVM instructions that work on several rows at once.

Numba's front end takes minutes over a few thousand statements, and LLVM alone takes seconds.
"""

from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from bsk_envs.fusion.graph import DETACH, LESS, SIGN, SQRT, WHERE

LANES = 4
Operand = tuple[str, int]
"""("c", k) for the k-th constant, or ("v", k) for the k-th instruction's result."""
Instruction = tuple[str | tuple[int, int], tuple[Operand, ...]]
"""An operation's code with its operands, or the array and column to load."""

_DOUBLE, _INDEX = ir.DoubleType(), ir.IntType(64)
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_ARITHMETIC = {"{} + {}": "fadd", "{} - {}": "fsub", "{} * {}": "fmul", "{} / {}": "fdiv"}
_NATIVE = {SQRT: "sqrt", "np.abs({})": "fabs"}


def lane_step(program: Sequence[Instruction], results: Sequence[Sequence[Operand]]) -> Any:
    """A Numba intrinsic of (first row, constants, arrays) that works out `LANES` rows.

    `arrays` holds the inputs, and then an output for each row of `results`. Lanes past the last
    row repeat it.
    """

    @intrinsic
    def step(_: Any, first: Any, constants: Any, arrays: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kinds = [signature.args[1], *signature.args[2]]
            values = [arguments[1], *cgutils.unpack_tuple(builder, arguments[2])]
            made = [
                context.make_array(k)(context, builder, v)
                for k, v in zip(kinds, values, strict=True)
            ]
            _Emitter(builder, arguments[0], made[0], made[1:]).run(program, results)
            return context.get_dummy_value()

        return types.void(first, constants, arrays), emit

    return step


class _Emitter:
    def __init__(self, builder: Any, first: Any, constants: Any, arrays: list[Any]) -> None:
        self._builder, self._constants = builder, constants.data
        self._values: list[Any] = []
        last = builder.sub(builder.extract_value(arrays[0].shape, 0), _INDEX(1))
        rows = [builder.add(first, _INDEX(lane)) for lane in range(LANES)]
        rows = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]
        self._rows = [
            [
                cgutils.pointer_add(builder, each.data, builder.mul(row, stride))
                for stride in [builder.extract_value(each.strides, 0)]
                for row in rows
            ]
            for each in arrays
        ]

    def run(self, program: Sequence[Instruction], results: Sequence[Sequence[Operand]]) -> None:
        builder = self._builder
        for code, operands in program:
            if isinstance(code, tuple):
                value = self._gather([builder.load(cell) for cell in self._cells(*code)])
            else:
                value = self._apply(code, *map(self._operand, operands))
            self._values.append(value)
        for array, row in enumerate(results, len(self._rows) - len(results)):
            for column, operand in enumerate(row):
                lanes = self._scatter(self._operand(operand))
                for value, cell in zip(lanes, self._cells(array, column), strict=True):
                    builder.store(value, cell)

    def _cells(self, array: int, column: int) -> list[Any]:
        return [self._builder.gep(row, [_INDEX(column)]) for row in self._rows[array]]

    def _operand(self, operand: Operand) -> Any:
        kind, index = operand
        if kind == "v":
            return self._values[index]
        builder = self._builder
        single = self._gather([builder.load(builder.gep(self._constants, [_INDEX(index)]))])
        return builder.shuffle_vector(single, single, ir.VectorType(ir.IntType(32), LANES)(None))

    def _gather(self, scalars: Sequence[Any]) -> Any:
        vector = _VECTOR(ir.Undefined)
        for lane, scalar in enumerate(scalars):
            vector = self._builder.insert_element(vector, scalar, _INDEX(lane))
        return vector

    def _scatter(self, vector: Any) -> list[Any]:
        return [self._builder.extract_element(vector, _INDEX(lane)) for lane in range(LANES)]

    def _apply(self, code: str, *x: Any) -> Any:
        builder, zero = self._builder, _VECTOR([0.0] * LANES)
        if code in _ARITHMETIC:
            return getattr(builder, _ARITHMETIC[code])(*x)
        special: dict[str, Callable[[], Any]] = {
            "-{}": lambda: builder.fneg(*x),
            DETACH: lambda: x[0],
            LESS: lambda: builder.fcmp_ordered("<", *x),
            WHERE: lambda: builder.select(*x),
            SIGN: lambda: builder.select(
                builder.fcmp_ordered("<", x[0], zero),
                _VECTOR([-1.0] * LANES),
                builder.select(builder.fcmp_ordered(">", x[0], zero), _VECTOR([1.0] * LANES), x[0]),
            ),
        }
        if code in special:
            return special[code]()
        if code in _NATIVE:
            return self._call(f"llvm.{_NATIVE[code]}.v{LANES}f64", x)
        name = code.removeprefix("np.").partition("(")[0].replace("arc", "a")
        lanes = zip(*map(self._scatter, x), strict=True)
        return self._gather([self._call(name, each) for each in lanes])

    def _call(self, name: str, arguments: Sequence[Any]) -> Any:
        kind = ir.FunctionType(arguments[0].type, [each.type for each in arguments])
        function = cgutils.get_or_insert_function(self._builder.module, kind, name)
        return self._builder.call(function, arguments)
