"""The quickest slew that the actuators allow, by direct multiple shooting with CasADi and IPOPT.

Its optima are local. It knows the episode's inertia, may switch torque at any instant, and need
only reach the requirements, not stay within them, so no controller should beat a global optimum.
"""

import math
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from bsk_envs import attitude
from bsk_envs.arrays import Floats
from bsk_envs.envelope import half_turn_time
from bsk_envs.errors import InputError
from bsk_envs.limits import TorqueLimits, allocation_matrix
from bsk_envs.scales import Scales
from bsk_envs.scenario.model import Scenario

INTERVALS = 24
_MOST_INTERVALS = 120
_MOST_SUBSTEPS = 40
_OPTIONS: dict[str, Any] = {
    "print_time": False,
    "show_eval_warnings": False,
    "ipopt": {
        "print_level": 0,
        "sb": "yes",
        "tol": 1e-5,
        "max_iter": 200,
        "mu_strategy": "adaptive",
    },
}


@dataclass(frozen=True)
class Slew:
    """Body torques [N·m], each held for an equal share of `duration` s."""

    duration: float
    torques: Floats


class MinimumTimeSolver:
    """One nonlinear programme for a spacecraft, solved for any start and inertia."""

    def __init__(self, scenario: Scenario) -> None:
        craft, required, scales = scenario.spacecraft, scenario.requirements, Scales.of(scenario)
        self._craft, self._scales, self._required = craft, scales, required
        self._time_unit = half_turn_time(scenario)
        # Under a rate limit, the torque must be able to switch off once the limit is reached.
        speeding_up = (scenario.task.rate_limit or np.inf) / scales.acceleration.max()
        self._intervals = int(np.clip(self._time_unit / speeding_up, INTERVALS, _MOST_INTERVALS))
        self._top_rate = np.minimum(scales.top_rate, scenario.task.rate_limit or np.inf)
        wheels, modes = len(craft.wheels), len(craft.modes)
        modal = np.linalg.norm(craft.coupling * scales.rate, axis=1) + 1e-12
        self._unit = np.concatenate(
            [
                np.ones(4),
                scales.rate,
                craft.wheel_values("max_speed"),
                modal / np.sqrt(craft.modal_stiffness),
                modal,
            ]
        )
        self._step = self._make_step()
        share, states = ca.MX.sym("share"), ca.MX.sym("x", len(self._unit), self._intervals + 1)
        actions, inertia = ca.MX.sym("u", 3, self._intervals), ca.MX.sym("J", 18)
        reached = self._step.map(self._intervals)(states[:, :-1], actions, share, inertia)
        end = states[:, -1]
        # Norms rather than their squares keep the constraints near 1 in size.
        goal = [
            (ca.sqrt(ca.sumsqr(error / bound) + 1) - math.sqrt(2)) * size
            for error, bound, size in (
                (end[1:4], math.sin(required.angle / 2), required.angle),
                (end[4:7] * scales.rate, required.rate, required.rate / scales.rate.min()),
            )
        ]
        constraints = [
            (ca.vec(reached - states[:, 1:]), 0.0, 0.0),
            (ca.vertcat(*goal), -np.inf, 0.0),
        ]
        if wheels:
            load = allocation_matrix(craft.wheel_axes) / craft.wheel_values("max_torque")
            load *= TorqueLimits(craft).per_axis[:, None]
            constraints.append((ca.vec(ca.DM(load.T) @ actions), -1.0, 1.0))
        if limit := scenario.task.rate_limit:
            rates = ca.diag(scales.rate / limit) @ states[4:7, 1:]
            constraints.append((ca.sum1(rates**2).T, -np.inf, 1.0))
        problem: dict[str, Any] = {
            "x": ca.vertcat(share, ca.vec(states), ca.vec(actions)),
            "p": inertia,
            "f": share,
            "g": ca.vertcat(*(each for each, _, _ in constraints)),
        }
        self._solver = ca.nlpsol("slew", "ipopt", problem, _OPTIONS)
        self._limits = {
            key: np.concatenate([np.full(each[0].numel(), each[side]) for each in constraints])
            for key, side in (("lbg", 1), ("ubg", 2))
        }
        rate = (scenario.task.rate_limit or np.inf) / scales.rate
        self._bound = np.concatenate(
            [np.full(4, 1.1), rate, np.ones(wheels), np.full(2 * modes, np.inf)]
        )

    def _make_step(self) -> Any:
        """One interval of the twin's equations in scaled variables, as a CasADi function."""
        craft, scales = self._craft, self._scales
        x, action = ca.SX.sym("x", len(self._unit)), ca.SX.sym("u", 3)
        share, matrices = ca.SX.sym("share"), ca.SX.sym("J", 18)
        inertia, hub_inverse = (ca.reshape(matrices[first : first + 9], 3, 3) for first in (0, 9))
        edges = np.cumsum([0, 1, 3, 3, len(craft.wheels), len(craft.modes), len(craft.modes)])
        coupling, torque = ca.DM(craft.coupling), action * scales.torque

        def slope(scaled: Any) -> Any:
            q0, qv, omega, speeds, eta, eta_rate = ca.vertsplit(scaled * self._unit, edges.tolist())
            momentum, net = inertia @ omega, torque
            if craft.wheels:
                momentum += ca.DM(craft.wheel_momenta.T) @ speeds
            if craft.modes:
                force = craft.modal_stiffness * eta + craft.modal_damping * eta_rate
                momentum, net = momentum + coupling.T @ eta_rate, net + coupling.T @ force
            acceleration = hub_inverse @ (net - ca.cross(omega, momentum))
            parts = [-ca.dot(qv, omega) / 2, (q0 * omega + ca.cross(qv, omega)) / 2, acceleration]
            if craft.wheels:
                spin = allocation_matrix(craft.wheel_axes) / craft.wheel_values("inertia")
                parts.append(ca.DM(spin.T) @ torque - ca.DM(craft.wheel_axes) @ acceleration)
            if craft.modes:
                parts += [eta_rate, -coupling @ acceleration - force]
            return ca.vertcat(*parts) / self._unit

        fastest = 2 * math.sqrt(craft.modal_stiffness.max(initial=0))
        substeps = max(1, math.ceil(fastest * self._time_unit / self._intervals))
        if substeps > _MOST_SUBSTEPS:
            raise InputError("--optimal: the modes are too fast beside the slew; leave them out.")
        h, end = share * self._time_unit / (self._intervals * substeps), x
        for _ in range(substeps):
            k1 = slope(end)
            k2 = slope(end + h / 2 * k1)
            k3 = slope(end + h / 2 * k2)
            end = end + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(end + h * k3))
        return ca.Function("step", [x, action, share, matrices], [end], {"cse": True})

    def solve(self, state: Floats, inertia: Floats) -> Slew | None:
        """The quickest slew found from a state whose attitude is `q_BR`; None if IPOPT fails."""
        first = np.concatenate([attitude.canonical(state[:4]), state[4:]]) / self._unit
        is_near = attitude.angle(state[:4]) <= self._required.angle
        if is_near and np.linalg.norm(state[4:7]) <= self._required.rate:
            return Slew(0.0, np.zeros((0, 3)))
        hub_inverse = np.linalg.inv(inertia - self._craft.moving_inertia)
        low = np.concatenate(
            [[1e-4], first, np.tile(-self._bound, self._intervals), -np.ones(3 * self._intervals)]
        )
        high = np.concatenate([[10.0], first, -low[1 + len(first) :]])
        matrices = np.append(inertia, hub_inverse)
        found = []
        # An eigenaxis slew is a saddle for a symmetric body, so each guess bends to one side.
        for bend in (0.3, -0.3):
            guess = self._guess(first, inertia, bend)
            result = self._solver(x0=guess, p=matrices, lbx=low, ubx=high, **self._limits)
            if self._solver.stats()["success"]:
                found.append(result["x"].full().ravel())
        if not found:
            return None
        best = min(found, key=lambda values: values[0])
        torques = best[-3 * self._intervals :].reshape(-1, 3) * self._scales.torque
        return Slew(float(best[0] * self._time_unit), torques)

    def _guess(self, first: Floats, inertia: Floats, bend: float) -> Floats:
        """A smooth slew near the eigenaxis."""
        scales, turn = self._scales, attitude.to_rotation_vector(first[:4])
        duration = (
            2.2 * math.sqrt(np.abs(inertia @ turn / scales.torque).max()) + 1e-3 * self._time_unit
        )
        duration = max(duration, 1.3 * np.abs(turn / self._top_rate).max())
        s = np.linspace(0, 1, self._intervals + 1)[:, None]
        aside = bend * np.cross(turn, [0.48, 0.6, 0.64])
        path = attitude.from_rotation_vector(
            turn * (1 + np.cos(np.pi * s)) / 2 + aside * np.sin(np.pi * s) ** 2
        )
        rates = -turn * np.pi / (2 * duration) * np.sin(np.pi * s)
        states = np.tile(first, (len(s), 1))
        states[:, :7] = np.hstack([path, rates / scales.rate])
        actions = np.diff(rates, axis=0) @ inertia * self._intervals / duration / scales.torque
        return np.concatenate(
            [[duration / self._time_unit], states.ravel(), actions.clip(-1, 1).ravel()]
        )
