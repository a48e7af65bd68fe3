"""The transpose of the twin's linearised step, which carries gradients back through it.

Dead band and dry friction count as constants: their true slope, zero while a wheel is stuck, would
hide the way out. A wheel at its speed limit passes no gradient to its command.
"""

import numpy as np

from bsk_envs.arrays import Floats
from bsk_envs.dynamics.kernels import (
    BLOCK,
    HUB_INVERSE,
    INERTIA,
    LOSSES,
    RK4_OFFSETS,
    RK4_WEIGHTS,
    Plant,
    add_scaled,
    compiled,
    momentum,
    rk4_step,
    wheel_torques,
)


@compiled
def pull_back(
    plant: Plant,
    parameters: Floats,
    state: Floats,
    commands: Floats,
    outside: Floats,
    steps: Floats,
    substeps: int,
    gradient: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Gradients by `state`, `commands` and `outside`, from that by `kernels.advance`'s result."""
    by_state, by_commands, by_outside = gradient.copy(), commands.copy(), outside.copy()
    for first in range(0, len(state), BLOCK):
        rows = slice(first, first + BLOCK)
        x, own = state[rows].T.copy(), parameters[rows].T.copy()
        command, torque = commands[rows].T.copy(), outside[rows].T.copy()
        stages, u = np.empty((substeps, 4, *x.shape)), np.empty_like(command)
        step = steps[rows]
        slope, work = np.empty_like(x), np.empty((9, x.shape[1]))
        for substep in range(substeps):
            wheel_torques(plant, own, x, command, step, u)
            rk4_step(plant, own, x, u, torque, step, stages[substep], slope, work)

        by_x, by_stage = gradient[rows].T.copy(), np.empty_like(x)
        by_command, by_torque = np.zeros_like(command), np.zeros_like(torque)
        for substep in range(substeps - 1, -1, -1):
            by_end, by_u = by_x.copy(), np.zeros_like(command)
            for stage in range(3, -1, -1):
                slope[:] = 0
                add_scaled(slope.ravel(), RK4_WEIGHTS[stage], by_end.ravel())
                if stage < 3:
                    add_scaled(slope.ravel(), RK4_OFFSETS[stage + 1], by_stage.ravel())
                for row in range(len(x)):
                    for i in range(len(step)):
                        slope[row, i] *= step[i]
                at = stages[substep, stage]
                _pull_back_slope(plant, own, at, slope, by_stage, by_u, by_torque, work)
                add_scaled(by_x.ravel(), 1.0, by_stage.ravel())
            for w in range(len(command)):
                for i in range(x.shape[1]):
                    speed = stages[substep, 0, 7 + w, i]
                    by_x[7 + w, i] -= own[LOSSES + 2, i] * by_u[w, i]  # viscous friction
                    if abs(speed) < plant.max_speed[w] or speed * command[w, i] < 0:
                        by_command[w, i] += by_u[w, i]
        by_state[rows], by_commands[rows], by_outside[rows] = by_x.T, by_command.T, by_torque.T
    return by_state, by_commands, by_outside


@compiled
def _pull_back_slope(
    plant: Plant,
    own: Floats,
    x: Floats,
    g: Floats,
    by_x: Floats,
    by_u: Floats,
    by_torque: Floats,
    work: Floats,
) -> None:
    """Given `g`, the gradient by the slope at `x`, fill `by_x` and add to the other two."""
    wheels, modes, lanes = len(by_u), len(plant.stiffness), x.shape[1]
    eta, eta_rate = 7 + wheels, 7 + wheels + modes
    momentum(plant, own, x, work)
    H, by_net_torque, by_H = work[:3], work[3:6], work[6:]
    by_acceleration = by_H
    for a in range(3):
        by_acceleration[a] = g[4 + a]
        for w in range(wheels):
            add_scaled(by_acceleration[a], -plant.wheel_axes[w, a], g[7 + w])
        for m in range(modes):
            add_scaled(by_acceleration[a], -plant.coupling[m, a], g[eta_rate + m])
    by_net_torque[:] = 0
    for a in range(3):
        for b in range(3):
            for i in range(lanes):
                by_net_torque[a, i] += own[HUB_INVERSE + 3 * b + a, i] * by_acceleration[b, i]
        add_scaled(by_torque[a], 1.0, by_net_torque[a])

    for i in range(lanes):
        by_x[0, i] = 0.5 * (g[1, i] * x[4, i] + g[2, i] * x[5, i] + g[3, i] * x[6, i])
    for a in range(3):
        b, c = (a + 1) % 3, (a + 2) % 3
        for i in range(lanes):
            by_H[a, i] = x[4 + b, i] * by_net_torque[c, i] - x[4 + c, i] * by_net_torque[b, i]
        for i in range(lanes):
            by_x[1 + a, i] = -0.5 * (
                g[0, i] * x[4 + a, i] + g[1 + b, i] * x[4 + c, i] - g[1 + c, i] * x[4 + b, i]
            )
        for i in range(lanes):
            by_x[4 + a, i] = (
                0.5 * (x[0, i] * g[1 + a, i] - g[0, i] * x[1 + a, i])
                - 0.5 * (x[1 + b, i] * g[1 + c, i] - x[1 + c, i] * g[1 + b, i])
                - (H[b, i] * by_net_torque[c, i] - H[c, i] * by_net_torque[b, i])
            )
    for a in range(3):
        for b in range(3):
            for i in range(lanes):
                by_x[4 + a, i] += own[INERTIA + 3 * b + a, i] * by_H[b, i]

    by_x[7:] = 0
    for w in range(wheels):
        add_scaled(by_u[w], 1 / plant.wheel_inertia[w], g[7 + w])
        for a in range(3):
            add_scaled(by_u[w], -plant.wheel_axes[w, a], by_net_torque[a])
            add_scaled(by_x[7 + w], plant.wheel_inertia[w] * plant.wheel_axes[w, a], by_H[a])
    for m in range(modes):
        by_force = by_x[eta + m]
        add_scaled(by_force, -1.0, g[eta_rate + m])
        for a in range(3):
            add_scaled(by_force, plant.coupling[m, a], by_net_torque[a])
            add_scaled(by_x[eta_rate + m], plant.coupling[m, a], by_H[a])
        add_scaled(by_x[eta_rate + m], plant.damping[m], by_force)
        add_scaled(by_x[eta_rate + m], 1.0, g[eta + m])
        by_force *= plant.stiffness[m]
