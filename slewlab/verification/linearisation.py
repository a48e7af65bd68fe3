"""The sampled loop linearised at the goal: its eigenvalues, and its gain and delay margins."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.sparse.csgraph import shortest_path

from agents.controller import Controller
from agents.rollout import closed_loop
from bsk_envs import attitude
from bsk_envs.arrays import Floats
from bsk_envs.draws import ChosenStarts, Draws
from bsk_envs.limits import TorqueLimits
from bsk_envs.measurement import Measurement
from bsk_envs.scales import Scales
from bsk_envs.scenario.effects import Actuators, Environment, Perturbations, Sensors
from bsk_envs.scenario.model import Scenario
from bsk_envs.world import World
from slewlab.verification.hold import at_fixed_goal

_PROBE = 0.003
"""The size of the finite differences, as a share of the rate requirement."""
_RESTING_STEPS = 1_500
_WIDEST_GAIN_DB = 40.0
_LONGEST_DELAY_PERIODS = 100


@dataclass(frozen=True)
class LinearLoop:
    """A controller's Jacobian closed around the plant, both in units of the probe.

    The plant's state is the attitude error (left out of a rate task), the rate, and the modes.
    """

    period: float
    latency: float
    plant: Floats
    """[A B] in continuous time."""
    controller: Floats
    """Maps the plant's state and its own to the torque and its own next state."""

    def eigenvalues(self, gain: float = 1.0, delay: float = 0.0) -> np.ndarray:
        """Of the closed loop, with the torque scaled by `gain` and late by a further `delay` s."""
        size, memory = len(self.plant), len(self.controller) - 3
        whole, part = divmod(self.latency + delay, self.period)
        held = 3 * (int(whole) + 1)
        flow = np.vstack([self.plant, np.zeros((3, size + 3))])
        early, late = (scipy.linalg.expm(flow * t)[:size] for t in (part, self.period - part))
        # Rows over the loop's state: this step's torque, then each earlier one.
        torques = scipy.linalg.block_diag(self.controller[:3], np.eye(held))
        motion = gain * (
            late[:, size:] @ torques[-6:-3] + late[:, :size] @ early[:, size:] @ torques[-3:]
        )
        motion[:, :size] += late[:, :size] @ early[:, :size]
        own = np.hstack([self.controller[3:], np.zeros((memory, held))])
        return np.linalg.eigvals(np.vstack([motion, own, torques[:-3]]))

    def is_stable(self, gain: float = 1.0, delay: float = 0.0) -> bool:
        """Whether every eigenvalue is inside the unit circle."""
        return bool(np.abs(self.eigenvalues(gain, delay)).max() < 1 - 1e-9)

    def gain_margins(self) -> tuple[float, float]:
        """How far all three torques may shrink and grow together [dB]; infinite past 40."""
        down = _first_failure(lambda db: self.is_stable(10 ** (-db / 20)), _WIDEST_GAIN_DB)
        up = _first_failure(lambda db: self.is_stable(10 ** (db / 20)), _WIDEST_GAIN_DB)
        return -down, up

    def delay_margin(self) -> float:
        """The further delay that makes the loop unstable [s]; infinite past 100 periods."""
        longest = _LONGEST_DELAY_PERIODS * self.period
        return _first_failure(lambda delay: self.is_stable(delay=delay), longest)


def linearise(scenario: Scenario, controller: Controller, inertia: Floats) -> LinearLoop:
    """The loop with ideal drives and no stored momentum, once a slew has taught the controller."""
    scales = Scales.of(scenario)
    rate = _PROBE * scenario.requirements.rate
    modal = np.linalg.norm(scenario.spacecraft.coupling, axis=1) * rate + 1e-30
    units = np.concatenate(
        [
            np.full(3, rate * scales.response_time),
            np.full(3, rate),
            modal * scales.response_time,
            modal,
        ]
    )
    torque_unit = scales.inertia * rate / scales.response_time
    kept = slice(3 * scenario.reference.is_rate, None)
    probes = np.diag(units)[kept]
    state = _state_at_goal(scenario, controller, inertia)
    jacobian = _jacobian(scenario, controller, state, probes, torque_unit)
    plant = _plant(scenario, inertia) * np.append(units, torque_unit) / units[:, None]
    latency = scenario.sensors.latency + scenario.actuators.latency
    return LinearLoop(scenario.timing.control_period, latency, plant[kept, kept], jacobian)


def _plant(scenario: Scenario, inertia: Floats) -> Floats:
    craft = scenario.spacecraft
    modes = len(craft.modes)
    unit = np.eye(9 + 2 * modes)
    rate, eta, eta_rate, torque = np.split(unit[3:], np.cumsum([3, modes, modes]))
    force = craft.modal_stiffness[:, None] * eta + craft.modal_damping[:, None] * eta_rate
    acceleration = np.linalg.solve(
        inertia - craft.moving_inertia, torque + craft.coupling.T @ force
    )
    return np.vstack([rate, acceleration, eta_rate, -craft.coupling @ acceleration - force])


def _state_at_goal(scenario: Scenario, controller: Controller, inertia: Floats) -> Floats:
    """The controller's state once it has slewed about a skew axis and come to rest."""
    q_BR = attitude.from_rotation_vector(np.array([[1.0, -1.2, 0.8]]))
    draws = ChosenStarts(Draws.of_episodes(0, [0], "tuning").keys, q_BR, inertia[None])
    # Noise, friction and disturbances would keep the loop from an equilibrium.
    ideal = at_fixed_goal(scenario).model_copy(
        update={
            "sensors": Sensors(latency=scenario.sensors.latency),
            "actuators": Actuators(
                latency=scenario.actuators.latency, ramp_time=scenario.actuators.ramp_time
            ),
            "task": scenario.task.model_copy(update={"tumble": 0.0}),
            "perturbations": Perturbations(),
            "environment": Environment(),
        }
    )
    steps = scenario.timing.steps + _RESTING_STEPS
    return deque(closed_loop(World(ideal, 1, "twin"), controller, draws, steps), 1)[0].state


def _jacobian(
    scenario: Scenario, controller: Controller, state: Floats, probes: Floats, torque_unit: Floats
) -> Floats:
    """Central differences, over the states that motion reaches and that reach the torque."""
    limits = TorqueLimits(scenario.spacecraft)

    def respond(motions: Floats, changes: Floats) -> tuple[Floats, Floats]:
        motions, changes = np.vstack([motions, -motions]), np.vstack([changes, -changes])
        m = Measurement.at_rest(scenario.spacecraft, len(motions))
        m.q_BN[:], m.omega_BN_B[:] = attitude.from_rotation_vector(motions[:, :3]), motions[:, 3:6]
        m.modal_state[:] = motions[:, 6:]
        if scenario.reference.is_rate:
            m.q_RN[:] = m.q_BN
        torque, following = controller(m, state + changes)
        plus, minus = np.split(np.hstack([limits.limit(torque) / torque_unit, following]), 2)
        return np.hsplit((plus - minus) / 2, [3])  # type: ignore[return-value]

    # Each state is probed by as much as the probes of motion move it within a few steps.
    changes, reach = np.zeros((len(probes), state.shape[1])), np.zeros(state.shape[1])
    for step in range(3):
        changes = respond(probes * (step == 0), changes)[1]
        reach = np.maximum(reach, np.abs(changes).max(axis=0))
    moved = np.flatnonzero(reach > 1e-5 * np.abs(state[0]) + 1e-30)
    inputs = scipy.linalg.block_diag(probes, np.diag(reach)[moved])
    torque, following = respond(*np.hsplit(inputs, [probes.shape[1]]))
    jacobian = np.hstack([torque, following[:, moved] / reach[moved]]).T

    links = np.abs(jacobian[:, len(probes) :]) > 1e-4
    graph = np.hstack([np.zeros((len(links), 3)), links])
    matters = np.isfinite(shortest_path(graph, indices=[0, 1, 2], unweighted=True)).any(axis=0)
    return jacobian[matters][:, np.append(np.ones(len(probes), bool), matters[3:])]


def _first_failure(holds: Callable[[float], bool], longest: float) -> float:
    """The least value from 0 to `longest` at which `holds` fails, or infinity."""
    low = 0.0
    for high in (0.0, *np.geomspace(longest / 400, longest, 30)):
        if not holds(high):
            for _ in range(10 * bool(high)):
                middle = (low + high) / 2
                low, high = (middle, high) if holds(middle) else (low, middle)
            return float(high)
        low = high
    return math.inf
