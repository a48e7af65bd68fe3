"""Measures the loop at the goal by adding pulses to the torque, so it needs no access to a state.

A torque d that is added to the command c makes the torque u = c + d = S d. Episodes that are alike
but for the sign of one small pulse differ by twice the pulse's response, whatever else is moving.
"""

from functools import partial

import numpy as np

from agents.controller import Controller, is_traceable, parameters_of
from agents.evaluation.rollout import Instant, fly_and_log
from bsk_envs.maths.draws import ChosenStarts, Draws
from bsk_envs.scenario.limits import Allocation, TorqueLimits
from bsk_envs.scenario.model import Scenario
from bsk_envs.support.errors import ControllerCrash, SimulationError
from bsk_envs.world.measurement import Measurement
from flight_software.maths import attitude
from flight_software.maths.arrays import Array, Floats, below, join, namespace, per_row
from slewlab.verification.hold import SKEW_TURN
from slewlab.verification.linearisation import steps_per_reading, undisturbed
from slewlab.verification.measured_loop import MeasuredLoop

_KICK, _MOST_TORQUE = 0.1, 0.05
"""A pulse changes the rate by this share of the rate requirement, with at most this share of the
torque limit."""
_MOST_RAMP = 0.02
"""A drive ramps up to a pulse within this share of a period, so that it still acts linearly."""
_SATURATED = 0.999
"""An actuator at this share of its limit hides the response."""
_RESTING_STEPS, _RINGING_STEPS, _WAKING_STEPS = 300, 5_000, 10
_RECORDS = (1_000, 4_000, 16_000, 64_000)
"""The steps for which the response is followed, until it has died away."""
_NEGLIGIBLE = 0.01
"""It has died away when the last quarter of its record changes S by less than this."""
_DECAYING = 0.9
"""It is dying away if that quarter's size is below this share of the one before."""


class UnmeasurableError(Exception):
    """The response to a pulse says nothing of the margins. The message is a clause with why."""


class _Pulsed:
    """A controller whose torque is scaled, and gets each episode's own pulse at its own step."""

    def __init__(self, controller: Controller, gain: float, pulses: Floats, steps: Floats) -> None:
        self._controller, self._gain, self._pulses, self._steps = controller, gain, pulses, steps
        self.state_size, self.is_traceable = 1 + controller.state_size, is_traceable(controller)
        self.parameters = parameters_of(controller)

    def __call__(self, m: Measurement, state: Array) -> tuple[Array, Array]:
        step = state[:, :1]
        torque, inner = self._controller(m, state[:, 1:])
        is_due = below(namespace(step).abs(step - per_row(self._steps, step)), 0.5)
        return self._gain * torque + is_due * per_row(self._pulses, step), join(step + 1, inner)


def measure_loop(
    scenario: Scenario,
    controller: Controller,
    inertia: Floats,
    wheel_speeds: Floats | None = None,
    gain: float = 1.0,
) -> MeasuredLoop | None:
    """The loop on the twin with the torque times `gain`, or None if it does not come to rest.

    The pulses follow a slew that begins with these wheel speeds [rad/s]. Modes can ring on for
    hours after that, and a slew can fail. Such a loop is started afresh on the goal.
    """
    period, has_modes = scenario.timing.control_period, bool(scenario.as_built.spacecraft.modes)
    if (frame := steps_per_reading(scenario)) > 1:
        scenario = scenario.with_overrides({"actual.sensors.attitude_period": frame * period})
    record = partial(_record, undisturbed(scenario), controller, inertia, wheel_speeds, gain)

    def whole_response(slew_steps: int) -> tuple[Floats | None, bool]:
        for steps in _RECORDS:
            response, is_within = record(steps, slew_steps)
            if response is None or not is_within:
                return None, is_within
            *_, before, end = np.array_split(response, 4)
            if np.abs(np.fft.rfft(end, len(response), axis=0)).max() < _NEGLIGIBLE:
                return _trimmed(response), True
            if steps != _RECORDS[0] and end.std() > _DECAYING * before.std():
                return None, True
        raise UnmeasurableError(f"its response to a pulse has not died away after {steps:,} steps")

    slew_steps = scenario.timing.steps + _RESTING_STEPS + _RINGING_STEPS * has_modes
    response, has_held = whole_response(slew_steps)
    if response is not None:
        return MeasuredLoop(period, response, gain)
    if scenario.reference.is_rate or (response := whole_response(0)[0]) is None:
        return None
    return MeasuredLoop(period, response, gain, "ringing" if has_held else "lost")


def _record(
    scenario: Scenario,
    controller: Controller,
    inertia: Floats,
    wheel_speeds: Floats | None,
    gain: float,
    steps: int,
    slew_steps: int,
) -> tuple[Floats | None, bool]:
    """The response to a pulse, or None if the torque saturated; and whether it ended in a hold.

    With no `slew_steps` before the pulse, the flight starts on the goal.
    """
    frame, required = steps_per_reading(scenario), scenario.requirements
    period, ramp_time = scenario.timing.control_period, scenario.as_built.actuators.ramp_time
    share = min(_MOST_TORQUE, _MOST_RAMP * period / ramp_time) if ramp_time else _MOST_TORQUE
    sizes = _KICK * required.rate * np.diag(inertia) / period
    sizes = np.minimum(sizes, share * TorqueLimits(scenario.spacecraft).per_axis)
    # There is an episode for each sign, each step of a frame and each axis.
    signs, phases, axes = np.indices((2, frame, 3)).reshape(3, -1)
    pulses, same = (1 - 2 * signs[:, None]) * np.diag(sizes)[axes], 0 * axes
    first = slew_steps or _WAKING_STEPS
    starts = ChosenStarts(
        Draws.of_episodes(0, same, "tuning").keys,
        attitude.from_rotation_vector(bool(slew_steps) * np.array([SKEW_TURN]))[same],
        inertia[None][same],
        None if wheel_speeds is None else wheel_speeds[None][same],
    )
    pulsed = _Pulsed(controller, gain, pulses, first + 1.0 * phases[:, None])
    last = first + steps // frame * frame - 1
    try:
        torque, errors = fly_and_log(scenario, pulsed, starts, "twin", last, _probe, first).log
    except ControllerCrash:
        raise
    except SimulationError:  # an unstable loop with ideal torque spins up without end
        return None, False
    is_within = bool((errors[-steps // 4 :] <= (required.angle, required.rate)).all())
    if Allocation(scenario.spacecraft).load(torque.reshape(-1, 3)).max() > _SATURATED:
        return None, is_within
    plus, minus = np.split(torque, 2, axis=1)
    by_step = (plus - minus) / (2 * np.tile(sizes, frame)[:, None])
    return by_step.transpose(0, 2, 1).reshape(-1, 3 * frame, 3 * frame), is_within


def _probe(now: Instant) -> list[Array]:
    return [now.torque, join(now.truth.angle_error[:, None], now.truth.rate_error[:, None])]


def _trimmed(response: Floats) -> Floats:
    """Without the end of the record, where the response is lost in rounding."""
    # A loop that holds its goal takes back the whole of a pulse, so S is 0 for a steady torque.
    steady = response.sum(axis=0) @ np.tile(np.eye(3), (response.shape[1] // 3, 1))
    if np.abs(steady).max() > 0.5:
        raise UnmeasurableError(
            "it does not answer a small pulse on every axis, as with a dead band"
        )
    sizes = np.abs(response).max(axis=(1, 2))
    length = np.flatnonzero(sizes > np.clip(3 * sizes[-len(sizes) // 4 :].max(), 1e-8, 0.5))[-1] + 1
    return response[: 2 * length]
