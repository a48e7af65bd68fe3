"""`kernels.advance` for a body without modes, several times quicker. A test holds the two equal.

Carrying H, with H' = L - ω × H, takes the wheels out of the RK4 stages. That is a linear change of
variables, so the step is the same one, and it now fits in the processor's vector registers.
"""

import numpy as np
from numba import njit

from bsk_envs.arrays import Floats
from bsk_envs.dynamics.kernels import (
    BLOCK,
    HUB_INVERSE,
    INERTIA,
    PARAMETERS,
    Plant,
    compiled,
    wheel_torques,
)

# Rows of the work array, after the parameters. Constant offsets let the compiler see no overlap.
_STEP = PARAMETERS
_MOMENTUM, _OUTSIDE, _REACTION, _CHANGE, _STATE = range(_STEP + 1, _STEP + 16, 3)
_inlined = njit(cache=True, forceinline=True, error_model="numpy", fastmath={"contract"})
_Values = tuple[float, ...]


@compiled
def advance(
    plant: Plant,
    parameters: Floats,
    state: Floats,
    commands: Floats,
    outside: Floats,
    steps: Floats,
    substeps: int,
) -> Floats:
    """The states after `substeps` RK4 steps of each episode's `steps` s, at constant commands."""
    result, wheels = np.empty_like(state), len(plant.wheel_inertia)
    work = np.zeros((_STATE + 7 + wheels, BLOCK))
    flat, x, step = work.ravel(), work[_STATE:], work[_STEP]
    command, u = np.zeros((wheels, BLOCK)), np.zeros((wheels, BLOCK))
    for first in range(0, len(state), BLOCK):
        rows = slice(first, first + BLOCK)
        _load(parameters[rows], work, 0)
        _load(outside[rows], work, _OUTSIDE)
        _load(state[rows], work, _STATE)
        _load(commands[rows], command, 0)
        step[: len(steps[rows])] = steps[rows]
        _find_momentum(plant, flat, x)
        for _ in range(substeps):
            wheel_torques(plant, work, x, command, step, u)
            _find_reaction(plant, u, flat)
            _rk4_step(flat)
            _turn_wheels(plant, u, flat, x)
        _normalise(flat)
        block = result[rows]
        for i in range(len(block)):
            for column in range(7 + wheels):
                block[i, column] = x[column, i]
    return result


@_inlined
def _load(values: Floats, work: Floats, first_row: int) -> None:
    rows = work[first_row:]
    for column in range(values.shape[1]):
        for i in range(len(values)):
            rows[column, i] = values[i, column]


@_inlined
def _vector(flat: Floats, row: int, i: int) -> _Values:
    return flat[row * BLOCK + i], flat[(row + 1) * BLOCK + i], flat[(row + 2) * BLOCK + i]


@_inlined
def _dot(a: _Values, b: _Values) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@_inlined
def _times(flat: Floats, matrix_row: int, i: int, v: _Values) -> _Values:
    return (
        _dot(_vector(flat, matrix_row, i), v),
        _dot(_vector(flat, matrix_row + 3, i), v),
        _dot(_vector(flat, matrix_row + 6, i), v),
    )


@_inlined
def _put(flat: Floats, row: int, i: int, v: _Values) -> None:
    flat[row * BLOCK + i], flat[(row + 1) * BLOCK + i], flat[(row + 2) * BLOCK + i] = v


@_inlined
def _plus(a: _Values, factor: float, b: _Values) -> _Values:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@_inlined
def _axis(plant: Plant, w: int) -> _Values:
    return plant.wheel_axes[w, 0], plant.wheel_axes[w, 1], plant.wheel_axes[w, 2]


@_inlined
def _find_momentum(plant: Plant, flat: Floats, x: Floats) -> None:
    for i in range(BLOCK):
        _put(flat, _MOMENTUM, i, _times(flat, INERTIA, i, _vector(flat, _STATE + 4, i)))
    for w in range(len(plant.wheel_inertia)):
        axis, inertia = _axis(plant, w), plant.wheel_inertia[w]
        for i in range(BLOCK):
            _put(
                flat, _MOMENTUM, i, _plus(_vector(flat, _MOMENTUM, i), inertia * x[7 + w, i], axis)
            )


@_inlined
def _find_reaction(plant: Plant, u: Floats, flat: Floats) -> None:
    for i in range(3 * BLOCK):
        flat[_REACTION * BLOCK + i] = 0.0
    for w in range(len(u)):
        axis = _axis(plant, w)
        for i in range(BLOCK):
            _put(flat, _REACTION, i, _plus(_vector(flat, _REACTION, i), -u[w, i], axis))


@_inlined
def _turn_wheels(plant: Plant, u: Floats, flat: Floats, x: Floats) -> None:
    for w in range(len(u)):
        axis, gain = _axis(plant, w), 1 / plant.wheel_inertia[w]
        for i in range(BLOCK):
            x[7 + w, i] += flat[_STEP * BLOCK + i] * gain * u[w, i] - _dot(
                axis, _vector(flat, _CHANGE, i)
            )


_Motion = tuple[float, _Values, _Values, _Values]
"""The quaternion's scalar and vector parts, ω and H; or their slopes."""


@_inlined
def _cross(a: _Values, b: _Values) -> _Values:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@_inlined
def _slope(flat: Floats, i: int, at: _Motion) -> _Motion:
    scalar, vector, omega, momentum = at
    half = (0.5 * omega[0], 0.5 * omega[1], 0.5 * omega[2])
    net = _plus(_vector(flat, _OUTSIDE, i), -1.0, _cross(omega, momentum))
    acceleration = _times(flat, HUB_INVERSE, i, _plus(net, 1.0, _vector(flat, _REACTION, i)))
    return -_dot(vector, half), _plus(_cross(vector, half), scalar, half), acceleration, net


@_inlined
def _along(start: _Motion, span: float, slope: _Motion) -> _Motion:
    return (
        start[0] + span * slope[0],
        _plus(start[1], span, slope[1]),
        _plus(start[2], span, slope[2]),
        _plus(start[3], span, slope[3]),
    )


@compiled
def _rk4_step(flat: Floats) -> None:
    for i in range(BLOCK):
        step = flat[_STEP * BLOCK + i]
        vector, omega = _vector(flat, _STATE + 1, i), _vector(flat, _STATE + 4, i)
        start = (flat[_STATE * BLOCK + i], vector, omega, _vector(flat, _MOMENTUM, i))
        first = _slope(flat, i, start)
        second = _slope(flat, i, _along(start, step / 2, first))
        third = _slope(flat, i, _along(start, step / 2, second))
        fourth = _slope(flat, i, _along(start, step, third))
        total = _along(_along(_along(first, 2.0, second), 2.0, third), 1.0, fourth)
        end = _along(start, step / 6, total)
        flat[_STATE * BLOCK + i] = end[0]
        _put(flat, _STATE + 1, i, end[1])
        _put(flat, _STATE + 4, i, end[2])
        _put(flat, _MOMENTUM, i, end[3])
        _put(flat, _CHANGE, i, _plus(end[2], -1.0, omega))


@_inlined
def _normalise(flat: Floats) -> None:
    for i in range(BLOCK):
        scalar, vector = flat[_STATE * BLOCK + i], _vector(flat, _STATE + 1, i)
        length = np.sqrt(scalar * scalar + _dot(vector, vector))
        flat[_STATE * BLOCK + i] = scalar / length
        _put(flat, _STATE + 1, i, (vector[0] / length, vector[1] / length, vector[2] / length))
