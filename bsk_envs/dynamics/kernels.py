"""The twin's equations of motion, compiled with Numba.

    H = Jω + Σ Js Ω g + δᵀη'          f = Kη + Cη'
    (J - Σ Js g gᵀ - δᵀδ) ω' = -ω × H + δᵀf - Σ u g + L
    q' = ½ q ⊗ (0, ω)          Ω' = u/Js - g·ω'          η'' = -δω' - f

Episodes are worked in blocks, transposed so that the innermost loop runs over episodes and the
compiler can use vector instructions whatever the number of wheels and modes.
"""

from typing import NamedTuple

import numpy as np
from numba import njit

from bsk_envs.arrays import Floats

BLOCK = 64
RK4_OFFSETS = (0.0, 0.5, 0.5, 1.0)
RK4_WEIGHTS = (1 / 6, 1 / 3, 1 / 3, 1 / 6)
# Columns of the per-episode parameters.
INERTIA, HUB_INVERSE, LOSSES, PARAMETERS = 0, 9, 18, 21
# No fast-math beyond fused multiply-adds: a NaN must survive to be reported.
compiled = njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})


class Plant(NamedTuple):
    """What every episode shares, in SI, with one row or value per wheel or mode."""

    wheel_axes: Floats
    wheel_inertia: Floats
    max_torque: Floats
    max_speed: Floats
    coupling: Floats
    stiffness: Floats
    damping: Floats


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
    result = np.empty_like(state)
    for first in range(0, len(state), BLOCK):
        rows = slice(first, first + BLOCK)
        x, own = state[rows].T.copy(), parameters[rows].T.copy()
        command, torque = commands[rows].T.copy(), outside[rows].T.copy()
        step = steps[rows]
        stages, u = np.empty((4, *x.shape)), np.empty_like(command)
        slope, work = np.empty_like(x), np.empty((6, x.shape[1]))
        for _ in range(substeps):
            wheel_torques(plant, own, x, command, step, u)
            rk4_step(plant, own, x, u, torque, step, stages, slope, work)
        for i in range(x.shape[1]):
            x[:4, i] /= np.sqrt(x[0, i] ** 2 + x[1, i] ** 2 + x[2, i] ** 2 + x[3, i] ** 2)
        result[rows] = x.T
    return result


@compiled
def wheel_torques(
    plant: Plant, own: Floats, x: Floats, command: Floats, step: Floats, u: Floats
) -> None:
    """Fill `u` with the net torque on each wheel for one step, limited in Basilisk's order."""
    for w in range(len(u)):
        top, top_speed, inertia = plant.max_torque[w], plant.max_speed[w], plant.wheel_inertia[w]
        for i in range(x.shape[1]):
            speed, motor = x[7 + w, i], min(max(command[w, i], -top), top)
            idle = (abs(motor) < own[LOSSES, i]) | (
                (abs(speed) >= top_speed) & (speed * motor >= 0)
            )
            motor = 0.0 if idle else motor
            # Dry friction can stop a wheel within a step, but never turn it the other way.
            stopping = inertia / (step[i] + 1e-30)
            dry = min(max(stopping * speed + motor, -own[LOSSES + 1, i]), own[LOSSES + 1, i])
            u[w, i] = motor - dry - own[LOSSES + 2, i] * speed


@compiled
def rk4_step(
    plant: Plant,
    own: Floats,
    x: Floats,
    u: Floats,
    torque: Floats,
    step: Floats,
    stages: Floats,
    slope: Floats,
    work: Floats,
) -> None:
    """Advance `x` in place, leaving in `stages` the four states at which slopes were taken."""
    flat, flat_slope, flat_stages = x.ravel(), slope.ravel(), stages.reshape(4, -1)
    for j in range(len(flat)):
        flat_stages[0, j] = flat[j]
    for stage in range(4):
        _slope(plant, own, stages[stage], u, torque, slope, work)
        for row in range(len(x)):
            for i in range(len(step)):
                slope[row, i] *= step[i]
        add_scaled(flat, RK4_WEIGHTS[stage], flat_slope)
        if stage < 3:
            start, following = flat_stages[0], flat_stages[stage + 1]
            offset = RK4_OFFSETS[stage + 1]
            for j in range(len(flat)):
                following[j] = start[j] + offset * flat_slope[j]


@njit(cache=True, inline="always")
def add_scaled(total: Floats, factor: float, values: Floats) -> None:
    """total += factor * values, without a temporary."""
    for i in range(len(total)):
        total[i] += factor * values[i]


@njit(cache=True, inline="always")
def momentum(plant: Plant, own: Floats, x: Floats, out: Floats) -> None:
    """Fill the first three rows of `out` with H in body axes [N·m·s]."""
    wheels, modes = len(plant.wheel_inertia), len(plant.stiffness)
    for a in range(3):
        j = INERTIA + 3 * a
        for i in range(x.shape[1]):
            out[a, i] = own[j, i] * x[4, i] + own[j + 1, i] * x[5, i] + own[j + 2, i] * x[6, i]
        for w in range(wheels):
            for i in range(x.shape[1]):
                out[a, i] += plant.wheel_inertia[w] * plant.wheel_axes[w, a] * x[7 + w, i]
        for m in range(modes):
            for i in range(x.shape[1]):
                out[a, i] += plant.coupling[m, a] * x[7 + wheels + modes + m, i]


@compiled
def _slope(
    plant: Plant, own: Floats, x: Floats, u: Floats, torque: Floats, dx: Floats, work: Floats
) -> None:
    wheels, modes, lanes = len(u), len(plant.stiffness), x.shape[1]
    eta, eta_rate = 7 + wheels, 7 + wheels + modes
    momentum(plant, own, x, work)
    for m in range(modes):
        stiffness, damping = plant.stiffness[m], plant.damping[m]
        for i in range(lanes):
            dx[eta + m, i] = x[eta_rate + m, i]
        for i in range(lanes):
            dx[eta_rate + m, i] = -stiffness * x[eta + m, i] - damping * x[eta_rate + m, i]
    for i in range(lanes):
        dx[0, i] = -0.5 * (x[1, i] * x[4, i] + x[2, i] * x[5, i] + x[3, i] * x[6, i])
    for a in range(3):
        b, c = (a + 1) % 3, (a + 2) % 3
        for i in range(lanes):
            dx[1 + a, i] = 0.5 * (
                x[0, i] * x[4 + a, i] + x[1 + b, i] * x[4 + c, i] - x[1 + c, i] * x[4 + b, i]
            )
        for i in range(lanes):
            work[3 + a, i] = torque[a, i] - x[4 + b, i] * work[c, i] + x[4 + c, i] * work[b, i]
        for w in range(wheels):
            axis = plant.wheel_axes[w, a]
            for i in range(lanes):
                work[3 + a, i] -= axis * u[w, i]
        for m in range(modes):
            coupling = plant.coupling[m, a]
            for i in range(lanes):
                work[3 + a, i] -= coupling * dx[eta_rate + m, i]
    for a in range(3):
        j = HUB_INVERSE + 3 * a
        for i in range(lanes):
            dx[4 + a, i] = (
                own[j, i] * work[3, i] + own[j + 1, i] * work[4, i] + own[j + 2, i] * work[5, i]
            )
    for w in range(wheels):
        gx, gy, gz = plant.wheel_axes[w, 0], plant.wheel_axes[w, 1], plant.wheel_axes[w, 2]
        lightness = 1 / plant.wheel_inertia[w]
        for i in range(lanes):
            work[0, i] = u[w, i] * lightness - gx * dx[4, i] - gy * dx[5, i] - gz * dx[6, i]
        for i in range(lanes):
            dx[7 + w, i] = work[0, i]
    for m in range(modes):
        gx, gy, gz = plant.coupling[m, 0], plant.coupling[m, 1], plant.coupling[m, 2]
        for i in range(lanes):
            work[0, i] = gx * dx[4, i] + gy * dx[5, i] + gz * dx[6, i]
        for i in range(lanes):
            dx[eta_rate + m, i] -= work[0, i]
