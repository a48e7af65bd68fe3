"""A safety monitor between a policy and the actuators, written so that it can be traced."""

import math
from enum import IntEnum

import numpy as np

from agents.controller import Controller
from bsk_envs import attitude
from bsk_envs.arrays import Array, dot, join, like, namespace, norm, transform
from bsk_envs.limits import TorqueLimits
from bsk_envs.measurement import Measurement
from bsk_envs.scales import Scales
from bsk_envs.scenario.model import Scenario
from bsk_envs.tasks.memory import unpack
from flight_export.backup import BackupLaw

_LAYOUT = (1, 1, 1, 1, 1, 4, 4, 3)
_HUGE = 1e9
_TRIP_RATE = 0.95
_LATCHING_FAULTS = 2
_IDENTITY = np.array([1.0, 0, 0, 0])


class Status(IntEnum):
    """Who is flying: the policy, or the backup law and why."""

    POLICY = 0
    BAD_INPUT = 1
    BODY_RATE = 2
    WHEEL_SPEED = 3
    NO_PROGRESS = 4
    BAD_OUTPUT = 5


def rate_limit(scenario: Scenario) -> float:
    """The body rate [rad/s] to stay under: as stated, or well above any sensible manoeuvre's."""
    scales = Scales.of(scenario)
    acceleration = float(np.linalg.norm(scales.torque / scales.lightest))
    needed = math.sqrt(math.pi * acceleration)
    if scenario.reference.is_rate:
        needed = 1.2 * scenario.reference.largest_rate
    usual = 1.5 * needed + acceleration * _reaction_time(scenario) + scenario.task.tumble
    return scenario.monitor.rate_limit or scenario.task.rate_limit or usual


def _reaction_time(scenario: Scenario) -> float:
    latency = scenario.sensors.latency + scenario.actuators.latency
    return scenario.timing.control_period + latency + scenario.actuators.ramp_time


class SafetyMonitor:
    """Chooses between a policy's torque and the backup law's. Flags are arrays of 0 and 1.

    After bad input, control returns once the input has been good for a while. After a fault of the
    policy's own it returns only at the goal, when the policy has agreed with the backup law for a
    while. Drifting off that goal is then a second fault, after which control does not return.
    """

    state_size = sum(_LAYOUT)

    def __init__(self, scenario: Scenario) -> None:
        scales, spacecraft = Scales.of(scenario), scenario.spacecraft
        self._period = period = scenario.timing.control_period
        self._is_rate, self._required = scenario.reference.is_rate, scenario.requirements
        self._limits, self._rate_limit = TorqueLimits(spacecraft), rate_limit(scenario)
        self._backup = BackupLaw(scenario, self._rate_limit / 2)
        self._reach = scales.torque / scales.lightest * _reaction_time(scenario)
        self._max_speed = spacecraft.wheel_values("max_speed")
        self._speed_share = scenario.monitor.wheel_speed
        # |ω @ this| is the fastest that a torque-free body will turn anywhere on its polhode.
        moments, axes = np.linalg.eigh(spacecraft.inertia_matrix)
        swing = moments * (moments[0] + moments[2] - moments) / (moments[0] * moments[2])
        self._peak = axes * np.sqrt(swing)
        manoeuvre = scales.slew_time + scenario.task.tumble / scales.acceleration.min()
        if self._is_rate:
            manoeuvre = scenario.reference.largest_rate / scales.acceleration.min()
        self._patience = (scenario.monitor.patience or manoeuvre + 10 * period) / period
        self._input_dwell = math.ceil(3 * scales.response_time / period)
        self._fault_dwell = math.ceil(self._patience)

    def __call__(
        self, m: Measurement, wanted: Array, policy_state: Array, state: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The torque [N·m], the policy's and the monitor's next states, and the status.

        `wanted` and `policy_state` are what the policy made of `m`; any of these may hold NaN.
        """
        xp = namespace(state)
        status, calm, faults, stalled, best, last_q_BN, last_q_RN, last_rate = unpack(
            _bounded(state, _HUGE)[0], *_LAYOUT
        )
        m, is_sound, has_rate, has_goal, seen_q_BN = self._screen(m, last_q_BN)
        action, action_is_sane = _bounded(wanted / like(self._limits.per_axis, wanted), _HUGE)
        policy_state, state_is_sane = _bounded(policy_state, 1e30)
        action = self._limits.limit_action(action)
        q_BR = has_goal * m.q_BR + (1 - has_goal) * like(_IDENTITY, state)
        backup = has_rate * self._backup(q_BR, m.omega_BN_B - has_goal * m.omega_RN_B)

        flying = _below(xp.abs(status), 0.5)
        error, stalled, best = self._progress(m, stalled, best, last_q_RN, last_rate)
        rate = norm(transform(m.omega_BN_B + action * like(self._reach, action), self._peak))
        rate_error = norm(m.omega_BR_B) / self._required.rate
        on_probation = _below(-faults, -0.5) * _below(best, 0.5)
        is_slipping = on_probation * (1 - _below(error, 0.7) * _below(rate_error, 0.7))
        alarms = {
            Status.NO_PROGRESS: 1 - _below(stalled, self._patience) * (1 - is_slipping),
            Status.WHEEL_SPEED: 1 - _bounded(m.wheel_speeds, self._max_speed * self._speed_share)[1]
            if len(self._max_speed)
            else 0 * flying,
            Status.BODY_RATE: 1 - _below(rate, _TRIP_RATE * self._rate_limit),
            Status.BAD_OUTPUT: 1 - action_is_sane * state_is_sane,
            Status.BAD_INPUT: 1 - is_sound,
        }
        alarm = 0 * flying
        for code, raised in alarms.items():
            alarm = alarm + raised * (float(code) - alarm)

        is_fault = 1 - _below(status, 1.5)
        at_goal = _below(error, 0.5) * _below(rate_error, 0.5)
        trusted = at_goal * _below(norm(action - backup), 0.05)
        calm = (calm + 1) * _below(alarm, 0.5) * (1 - flying) * (1 - is_fault * (1 - trusted))
        dwell = self._input_dwell + is_fault * self._fault_dwell
        back = _below(dwell - calm, 0.5) * _below(faults, _LATCHING_FAULTS - 0.5)
        faults = faults + flying * (1 - _below(alarm, 1.5))
        status = flying * alarm + (1 - flying) * (1 - back) * status

        flying = _below(xp.abs(status), 0.5)
        action = self._limits.limit_action(flying * action + (1 - flying) * backup)
        state = join(
            status, calm, faults, flying * stalled, flying * best, seen_q_BN, m.q_RN, m.omega_RN_R
        )
        # While it is not flying the policy starts afresh each step, as it will on its return.
        return self._limits.to_torque(action), flying * policy_state, state, status

    def _screen(
        self, m: Measurement, last_q_BN: Array
    ) -> tuple[Measurement, Array, Array, Array, Array]:
        """A finite measurement; whether it, its rate and its goal are sound; `q_BN`, or 0."""
        (q_BN, has_attitude), (q_RN, has_reference) = _unit(m.q_BN), _unit(m.q_RN)
        omega, has_gyro = _bounded(m.omega_BN_B, 10 * self._rate_limit)
        omega_RN_R, has_command = _bounded(m.omega_RN_R, self._rate_limit)
        speeds, has_speeds = m.wheel_speeds, 1
        if len(self._max_speed):
            speeds, has_speeds = _bounded(speeds, 1.5 * self._max_speed)
        # Without a gyro, two attitudes still give a rate.
        last_q_BN, had_attitude = _unit(last_q_BN)
        turned = attitude.to_rotation_vector(attitude.relative(q_BN, last_q_BN)) / self._period
        has_turn = (1 - has_gyro) * has_attitude * had_attitude
        omega = omega + has_turn * turned
        has_goal = has_command if self._is_rate else has_command * has_attitude * has_reference
        screened = Measurement(
            q_BN, omega, q_BN if self._is_rate else q_RN, omega_RN_R, speeds, speeds, speeds
        )
        is_sound = has_goal * has_gyro * has_speeds
        return screened, is_sound, has_gyro + has_turn, has_goal, has_attitude * q_BN

    def _progress(
        self, m: Measurement, stalled: Array, best: Array, last_q_RN: Array, last_rate: Array
    ) -> tuple[Array, Array, Array]:
        """The error over its requirement, the steps since it last halved, and its size then.

        A smaller gain would not do: a moving reference can come towards an idle spacecraft.
        """
        if self._is_rate:
            error = norm(m.omega_BR_B) / self._required.rate
            jump = norm(m.omega_RN_R - last_rate) / self._required.rate
        else:
            error = norm(attitude.to_rotation_vector(m.q_BR)) / self._required.angle
            moved = norm(
                attitude.to_rotation_vector(attitude.relative(m.q_RN, _unit(last_q_RN)[0]))
            )
            jump = (
                moved - (norm(last_rate) + norm(m.omega_RN_R)) * self._period
            ) / self._required.angle
        within = _below(error, 1.0)
        same_goal = _below(jump, 1.0) * _below(-best, 0.0)
        stuck = same_goal * (1 - (1 - within) * _below(error - best / 2, 0.0))
        stalled = namespace(error).clip(stuck * (stalled + 1 - 2 * within), 0.0, None)
        return error, stalled, stuck * best + (1 - stuck) * (error + 1e-6)


class Monitored:
    """Any controller behind the safety monitor. The status is the first number of its state."""

    def __init__(self, controller: Controller, scenario: Scenario) -> None:
        self._controller, self._monitor = controller, SafetyMonitor(scenario)
        self.state_size = self._monitor.state_size + controller.state_size

    def __call__(self, m: Measurement, state: Array) -> tuple[Array, Array]:
        own, inner = unpack(state, self._monitor.state_size, self._controller.state_size)
        with np.errstate(all="ignore"):
            torque, inner, own, _ = self._monitor(m, *self._controller(m, inner), own)
        return torque, join(own, inner)


def _below(values: Array, bound: float | np.ndarray) -> Array:
    """1 where a value is under the bound; 0 elsewhere, and for NaN."""
    xp = namespace(values)
    return xp.where(values < like(bound, values), like(1.0, values), like(0.0, values))


def _bounded(values: Array, bound: float | np.ndarray) -> tuple[Array, Array]:
    """The rows that are wholly within ±bound, with zeros for the others, and which they are."""
    xp = namespace(values)
    outside = transform(1 - _below(xp.abs(values), bound), np.ones((values.shape[-1], 1)))
    return xp.where(outside < 0.5, values, like(0.0, values)), _below(outside, 0.5)


def _unit(q: Array) -> tuple[Array, Array]:
    """A quaternion whose length is within a tenth of 1, or else the identity, and which it is."""
    q, _ = _bounded(q, 2.0)
    is_unit = _below(namespace(q).abs(dot(q, q) - 1), 0.2)
    return is_unit * q + (1 - is_unit) * like(_IDENTITY, q), is_unit
