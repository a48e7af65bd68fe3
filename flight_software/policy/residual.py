"""A residual policy, whose network adds a torque to the braking law's.

The network can override the law wholly, so it can shape a slew for flexible modes that are not
what the drawing says. The law's caps and its cone filter act on the sum.
"""

from typing import NamedTuple

import numpy as np

from flight_software.control.braking import BrakingLawState, gains_like
from flight_software.control.cone_filter import ConeFilter
from flight_software.guidance.plan import Plan
from flight_software.maths import attitude
from flight_software.maths.arrays import Array, apply, blend, dot, join, like, namespace, within
from flight_software.maths.layout import Layout
from flight_software.maths.subroutines import subroutine
from flight_software.messages import SensorMessage
from flight_software.navigation.navigator import StateEstimate
from flight_software.parameters import FlightParameters
from flight_software.policy.guided import GuidedObservation

_AUTHORITY = 2.0
"""The largest residual in torque limits, which takes the sum from one limit to the other."""
_FADE = (1.5, 6.0)
"""The sums of the squared errors, in requirements, between which the residual fades in."""
_FINE_TORQUE = 1 / 3
"""The unit of a torque that is shown through asinh, in torque limits."""
_FILTER_RATES = (0.3, 0.08)
"""The corners of the two low-pass filters, in inverse response times."""


class ResidualState(NamedTuple):
    """The memory of the law, and of what the network is shown beside it."""

    law: BrakingLawState
    earlier_action: Array
    """The action before the last, as a fraction of each axis's limit."""
    filtered_torques: Array
    """The torque on the hub that is not the actuators', through two low-pass filters."""


class ResidualObservation(GuidedObservation):
    """What a guided policy sees, then the law's action, the past ones, and the modes' torque.

    That torque needs no model of the modes. With the hub's inertia J and the torque u that acted:

        d = J (ωₖ - ωₖ₋₁)/T + ω × H - u
    """

    def __init__(self, parameters: FlightParameters) -> None:
        super().__init__(parameters)
        self.layout = Layout(ResidualState, law=self.layout, earlier_action=3, filtered_torques=6)
        rates = np.repeat(_FILTER_RATES, 3) / parameters.scales.response_time
        self._filter_gains = rates * parameters.period
        """The fraction of the way to d that each filter goes in a period."""
        self._cone_filter = ConeFilter(parameters, is_routed=False) if parameters.keep_out else None

    def update(  # type: ignore[override]
        self, m: SensorMessage, action: Array, state: ResidualState
    ) -> tuple[Array, ResidualState, Plan]:
        """The observation, the next state and the law's plan, given the last action."""
        xp, gains = namespace(action), gains_like(self._p.observation.guided_gains, action)
        plan, estimate, law = self.law.plan(m, self._limits.to_torque(action), gains, state.law)
        unexplained = self._unexplained(estimate, action, state)
        both = join(unexplained, unexplained)
        filtered = blend(like(self._filter_gains, action), state.filtered_torques, both)
        torques = join(unexplained, filtered, self._limits.to_action(plan.feed_forward))
        actions = join(self.law.rate_loop.action(plan, gains), action, state.earlier_action)
        shown = self._features(plan, estimate.modes.vibration)
        shown = join(shown, actions, xp.asinh(torques / _FINE_TORQUE))
        return shown, ResidualState(law, action, filtered), plan

    def act(self, output: Array, plan: Plan) -> Array:
        """The torque as a fraction of its limit, given the network's output."""
        p, gains = self._p, gains_like(self._p.observation.guided_gains, output)
        own = self.law.rate_loop.action(plan, gains)
        residual = _AUTHORITY * self._fade(plan) * namespace(output).clip(output, -1.0, 1.0)
        wanted = self._limits.limit_action(own + residual, plan.wheel_health)
        capped = self.law.rate_loop.within_caps(wanted, own, plan, gains)
        action = self._limits.limit_action(capped, plan.wheel_health)
        if not (self._cone_filter and p.keep_out):
            return action
        return self._cone_filter.update(plan, action, gains.max_rate, p.keep_out.margin)

    def estimates(self, state: ResidualState) -> dict[str, Array]:  # type: ignore[override]
        """The estimates that a state holds, for telemetry."""
        return self.law.estimates(state.law)

    @subroutine("share")
    def _fade(self, plan: Plan) -> Array:
        """0 within the requirements, where the law holds alone, and 1 well outside them."""
        task, rate_error = self._p.task, plan.omega - plan.reference_rate
        miss = dot(rate_error, rate_error) / (task.required_rate * task.required_rate)
        if not task.is_rate:
            miss = miss + dot(plan.error, plan.error) / (task.required_angle * task.required_angle)
        return plan.slewing * within((miss - _FADE[0]) / (_FADE[1] - _FADE[0]), 0.0, 1.0)

    @subroutine("torque")
    def _unexplained(self, estimate: StateEstimate, action: Array, state: ResidualState) -> Array:
        """d over the last period, as a fraction of each axis's limit."""
        period, last = self._p.period, state.law.navigation
        acted = blend(within(estimate.fit.delay / period, 0.0, 1.0), action, state.earlier_action)
        needed = apply(estimate.fit.inertia, estimate.omega - last.omega) / period
        needed = needed + attitude.cross(estimate.omega, estimate.momentum)
        return last.started * (self._limits.to_action(needed) - acted)
