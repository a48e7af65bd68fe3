"""Finds and isolates a dead wheel, from the motors' commands and the tachometers."""

from typing import NamedTuple

import numpy as np

from flight_software.control.allocation import Allocation
from flight_software.maths.arrays import (
    Array,
    below,
    bounded,
    greater,
    join,
    largest,
    lesser,
    like,
    namespace,
    transform,
    within,
)
from flight_software.maths.layout import Layout
from flight_software.maths.subroutines import subroutine
from flight_software.parameters import FlightParameters

_LEAST_RESPONSE = 0.5
"""A working motor gives at least this fraction of its command. A dead one gives none."""
_NEARLY_FULL = 0.9
"""The fraction of its top speed past which a wheel need not speed up any further."""
_OVERSPEED = 1.5
"""A tachometer that reads more than this many top speeds is not believed."""


class WheelFaultState(NamedTuple):
    """The wheel fault detector's memory. Each field has a value for each wheel."""

    wheel_torques: Array
    """The last command to each motor: its torque on its rotor [N·m]."""
    is_isolated: Array
    """1 for the wheel that was found dead, and is commanded no more."""
    missing_impulse: Array
    """S: the impulse that each wheel has failed to give, over its torque limit [s]."""
    speeds: Array
    """The last tachometer readings [rad/s]."""
    has_speeds: Array
    """1 if those readings were good."""
    loads: Array
    """The torque that sound drives made of the latest commands, over the limit, newest first."""


class WheelFaultDetector:
    """A cumulative sum (CUSUM) test of each wheel's acceleration against its commands.

    Torques here are fractions of the wheel's limit. The tachometer shows the torque r. The delay
    is not known, so a is the least of the commands that may have been acting, or 0 if their signs
    differ. With the friction f and the cross-coupling c, a working wheel gives at least e:

        r = Js (Ωₖ - Ωₖ₋₁)/(T u_max)          e = max(|a| - f - c max|a|, 0)/2
        S ← max(S + T (e - |r|), 0)

    S grows only while the other wheels do give their torque, and a spike lowers it. The first wheel
    whose S passes the threshold is isolated for good, if the others span three axes.
    """

    def __init__(self, parameters: FlightParameters) -> None:
        assert parameters.wheel_faults is not None
        self._p, self._assumed, wheels = parameters, parameters.wheel_faults, parameters.actuators
        self._allocation, count = Allocation(wheels), wheels.wheel_count
        self._to_load = wheels.wheel_inertia / (parameters.period * wheels.wheel_max_torque)
        """From a period's change of a wheel's speed to its torque, over the limit [s/rad]."""
        # A speed loop eases off as its set speed reaches the top.
        easing = (self._assumed.speed_loop_time / parameters.period - 1) / self._to_load
        self._full_speed = _NEARLY_FULL * wheels.wheel_max_speed - easing
        """The speed past which a wheel is not expected to go faster [rad/s]."""
        self._others = 1 - np.eye(count)
        """Sums a value over the other wheels."""
        self._earlier = np.triu(self._others)
        """Sums a value over the wheels with a lower index."""
        self._has_speed_loop = self._assumed.speed_loop_time > parameters.period
        self._has_lag = self._has_speed_loop or bool(wheels.ramp_time)
        # A lagging drive's mean torque lies between those at the period's two ends.
        self._depth = self._assumed.pending_commands + 1 + self._has_lag
        self.layout = Layout(
            WheelFaultState,
            **dict.fromkeys(WheelFaultState._fields[:4], count),
            has_speeds=1,
            loads=count * self._depth,
        )

    @subroutine("next")
    def update(self, speeds: Array, state: WheelFaultState) -> WheelFaultState:
        """The next state, given the tachometer readings [rad/s], which may hold anything."""
        p, xp, assumed = self._p, namespace(speeds), self._assumed
        speeds, has_speeds = bounded(speeds, _OVERSPEED * p.actuators.wheel_max_speed)
        given = xp.abs(speeds - state.speeds) * like(self._to_load, speeds)
        asked = self._least_command(speeds, state.loads)
        friction = assumed.dry_friction + assumed.viscous_friction * xp.abs(speeds)
        allowance = friction + assumed.cross_coupling * largest(asked)
        shortfall = _LEAST_RESPONSE * greater(asked - allowance, 0.0) - given

        # If no wheel answers, the delay is longer than was thought, and no one wheel is to blame.
        others_answer = below(transform(_LEAST_RESPONSE * asked - given, self._others), 0.0)
        step = lesser(shortfall, others_answer * greater(shortfall, 0.0))
        is_watching = has_speeds * state.has_speeds * (1 - largest(state.is_isolated))
        missing = greater(state.missing_impulse + is_watching * p.period * step, 0.0)

        is_dead = is_watching * (1 - below(missing, assumed.threshold))
        is_dead = is_dead * like(self._allocation.can_spare, speeds)
        is_first = below(transform(is_dead, self._earlier), 0.5)
        return state._replace(
            is_isolated=state.is_isolated + is_dead * is_first,
            missing_impulse=missing,
            speeds=speeds,
            has_speeds=has_speeds,
        )

    @subroutine("next")
    def command(self, torque: Array, state: WheelFaultState) -> WheelFaultState:
        """The state with a body torque [N·m] spread over the working wheels."""
        p, count = self._p, self._p.actuators.wheel_count
        wheel_torques = self._allocation.wheel_torques(torque, 1 - state.is_isolated)
        limits = like(p.actuators.wheel_max_torque, torque)
        wheel_torques = within(wheel_torques, -limits, limits)  # against rounding
        load = wheel_torques / limits
        if self._has_lag:
            last = state.loads[:, :count]
            change = (load - last) * (p.period / self._assumed.speed_loop_time)
            if p.actuators.ramp_time:
                reach = p.period / p.actuators.ramp_time
                change = within(change, -reach, reach)
            load = last + change
        return state._replace(
            wheel_torques=wheel_torques, loads=join(load, state.loads[:, :-count])
        )

    def withdraw(self, state: WheelFaultState) -> WheelFaultState:
        """The state ahead of its last `command`, for a caller that sends another in its place."""
        count = self._p.actuators.wheel_count
        return state._replace(loads=join(state.loads[:, count:], state.loads[:, :count]))

    @subroutine("asked")
    def _least_command(self, speeds: Array, loads: Array) -> Array:
        """|a|, which is 0 too for a wheel that is asked to pass its top speed."""
        count = self._p.actuators.wheel_count
        low = high = loads[:, :count]
        for age in range(1, self._depth):
            earlier = loads[:, age * count : (age + 1) * count]
            low, high = lesser(low, earlier), greater(high, earlier)
        forwards = greater(low, 0.0) * below(speeds, self._full_speed)
        return forwards + greater(-high, 0.0) * below(-speeds, self._full_speed)
