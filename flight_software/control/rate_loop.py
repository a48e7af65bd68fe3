"""From a plan to a torque: the caps on the rate, and the loop that follows it."""

import math

from flight_software.control import nutation as nutations
from flight_software.control.allocation import Allocation, TorqueLimits
from flight_software.guidance.plan import Plan
from flight_software.maths import attitude
from flight_software.maths.arrays import (
    Array,
    apply,
    blend,
    greater,
    join,
    largest,
    like,
    namespace,
    no_longer_than,
    norm,
    sign,
)
from flight_software.maths.subroutines import subroutine
from flight_software.parameters import BrakingGains, FlightParameters

_PAST_THE_CAP = 1.5
"""In rate caps: a curve further past the cap would leave a residual no way to slow the body."""
_OVERSPEED_FROM = 1.005
"""The fraction of the rate cap above which the rate command is cut."""
_OVERSPEED_GAIN = 40.0
"""Sets that cut: a further 2.5 % of the cap halves the command."""
_LEAST_WHEEL_ROOM = 0.1
"""The fraction of a wheel's allowed speed that a slew may always add, so that it never stalls."""


class RateLoop:
    """Caps the rate command ω_c, and follows it with time constant τ:

        u = J (ω_c - ω)/τ + ω_c × H + feed-forward

    The rate error is averaged over the period's nutation. Where u is past the actuators' limits,
    the gyroscopic and feed-forward torque comes first.
    """

    def __init__(self, parameters: FlightParameters) -> None:
        self._p, self._allocation = parameters, Allocation(parameters.actuators)
        self._limits = TorqueLimits(parameters.actuators)
        fastest = math.sqrt(math.pi * parameters.scales.acceleration.max())
        self._may_overspeed = (parameters.task.rate_limit or math.inf) < fastest

    def action(self, plan: Plan, gains: BrakingGains, residual: Array = None) -> Array:
        """The torque as a fraction of its limit, for the plan and a policy's residual command."""
        closing_rate = self._closing_rate(plan, gains)
        if residual is not None:
            closing_rate = self._with_residual(closing_rate, residual, plan, gains)
        return self.update(
            self._capped(plan.reference_rate + closing_rate, plan, gains), plan, gains
        )

    @subroutine("action")
    def update(self, command: Array, plan: Plan, gains: BrakingGains) -> Array:
        """The torque as a fraction of its limit, for a rate command [rad/s]."""
        # Damping the rate error as it nutates, rather than cancelling that, keeps the margins.
        nutation = nutations.about(plan.inertia, plan.momentum)
        rate_error = nutation.averaged(command - plan.omega, self._p.period)
        torque = apply(plan.inertia, rate_error) / plan.time_constant + plan.feed_forward
        torque = torque + attitude.cross(command, plan.momentum)
        priority = attitude.cross(plan.omega, plan.momentum) + plan.feed_forward
        if self._p.navigation.misalignment:
            torque = attitude.rotated(torque, -plan.misalignment)
            priority = attitude.rotated(priority, -plan.misalignment)
        health = plan.wheel_health
        scaled = self._limits.to_action(self._allocation.prioritised(torque, priority, health))
        clipped = self._limits.limit_action(self._limits.to_action(torque), health)
        return blend(gains.axis_independence, scaled, clipped)

    @subroutine("capped_action")
    def within_caps(self, action: Array, own: Array, plan: Plan, gains: BrakingGains) -> Array:
        """Another's action in place of the loop's `own`, kept to the rate cap and the wheels' room.

        A torque u stands for the rate command ω + τ J⁻¹ (u - ω × H - feed-forward). That is capped,
        and turned back into a torque.
        """
        inverse = attitude.inverse(plan.inertia)[0]
        steady = attitude.cross(plan.omega, plan.momentum) + plan.feed_forward

        def capped(each: Array) -> Array:
            change = apply(inverse, self._limits.to_torque(each) - steady)
            return self._capped(plan.omega + plan.time_constant * change, plan, gains)

        added = apply(plan.inertia, capped(action) - capped(own)) / plan.time_constant
        return own + self._limits.to_action(added)

    @subroutine("closing_rate")
    def _closing_rate(self, plan: Plan, gains: BrakingGains) -> Array:
        """The curve's rate [rad/s], slowed until its ω × H fits `gyroscopic_fraction`."""
        if self._p.task.is_rate:
            return plan.closing_rate
        torque = attitude.cross(plan.closing_rate, plan.momentum)
        gyroscopic = self._allocation.load(torque, plan.wheel_health)
        return plan.closing_rate / greater(gyroscopic / gains.gyroscopic_fraction, 1.0)

    @subroutine("bent_rate")
    def _with_residual(
        self, closing_rate: Array, residual: Array, plan: Plan, gains: BrakingGains
    ) -> Array:
        """Adds a residual command in [-1, 1], scaled by the rates, which fades in the hold."""
        closing_rate = no_longer_than(closing_rate, _PAST_THE_CAP * gains.max_rate)
        scale = norm(join(closing_rate, plan.omega - plan.reference_rate))
        return closing_rate + plan.slewing * scale * residual

    @subroutine("capped")
    def _capped(self, command: Array, plan: Plan, gains: BrakingGains) -> Array:
        """The rate command within the rate cap and the wheels' room [rad/s].

        If the task has a rate limit that a half turn could reach, then above 1.005 ω_max the
        command is divided by 1 + 40 (|ω|/ω_max - 1.005).
        """
        # The cap must hold for the lightest body that this may yet turn out to be.
        furthest = blend(plan.effectiveness_bound, plan.omega, command)
        furthest = no_longer_than(furthest, gains.max_rate)
        command = blend(1 / plan.effectiveness_bound, plan.omega, furthest)
        if self._may_overspeed:
            # Where ω × H takes all the torque, the rate creeps up unless slowing comes first.
            excess = greater(norm(plan.omega) / gains.max_rate - _OVERSPEED_FROM, 0.0)
            command = command / (1 + _OVERSPEED_GAIN * excess)
        if not self._p.actuators.wheel_count:
            return command
        filled, fraction = self._allocation.filled, self._p.control.wheel_speed_fraction
        at_rest = plan.wheel_speeds / like(self._p.actuators.wheel_max_speed, command)
        at_rest = at_rest - filled(apply(plan.inertia, plan.omega), plan.wheel_health)
        needed = filled(apply(plan.inertia, command), plan.wheel_health)
        room = greater(fraction - sign(needed) * at_rest, _LEAST_WHEEL_ROOM * fraction)
        return command / greater(largest(namespace(command).abs(needed) / room), 1.0)
