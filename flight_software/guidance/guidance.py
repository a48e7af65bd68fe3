"""From the state estimate and the reference to a plan."""

from typing import NamedTuple

from flight_software.control import nutation as nutations
from flight_software.control.allocation import Allocation
from flight_software.guidance.braking_curve import BrakingCurve
from flight_software.guidance.plan import Plan
from flight_software.guidance.prediction import DelayPredictor
from flight_software.guidance.reference import ReferenceDifferentiator, ReferenceState
from flight_software.guidance.route import Router, RouteState
from flight_software.maths import attitude
from flight_software.maths.arrays import (
    Array,
    apply,
    blend,
    detached,
    dot,
    empty,
    greater,
    no_longer_than,
    norm,
    within,
)
from flight_software.maths.layout import Layout, map_record
from flight_software.maths.subroutines import subroutine
from flight_software.messages import Cones, SensorMessage
from flight_software.navigation.navigator import StateEstimate
from flight_software.parameters import BrakingGains, FlightParameters

_NOISE_DEVIATIONS = 6.0
"""A rate error within this many standard deviations of the gyro's noise must not end the hold."""
_VIBRATION_ALLOWANCE = 0.2
"""The fraction of the requirements that vibrating modes may take up in the hold."""
_FITTED_ALLOWANCE = 0.07
"""The same for modes that are uncertain, whose estimate's error takes up more."""
_LONGEST_LEAD = 1.5
"""The longest stopping turn that a route round cones looks ahead through [rad]."""
_HOLD_ENDS = 0.3
"""The sum of the squared errors, in requirements, up to which the hold's time constant is used."""
_SLEW_BEGINS = 0.9
"""The same sum from which the slew's time constant is used, so that none is outside them."""


class GuidanceState(NamedTuple):
    """Guidance's memory."""

    reference: ReferenceState
    route: RouteState


class Guidance:
    """Predicts the errors for when the next command acts, and finds the rate that closes them.

    Near the goal, the rate loop's time constant changes from the slew's to the hold's, by

        slewing = clip((|θ|²/θ_required² + |δω|²/ω_required² - 0.3)/0.6, 0, 1)

    where ω_required is the required rate, or six deviations of the gyro's noise if that is more.
    """

    def __init__(self, parameters: FlightParameters) -> None:
        self._p, task, hold = parameters, parameters.task, parameters.control.hold_time_constant
        self._allocation = Allocation(parameters.actuators)
        self._predictor, self._curve = DelayPredictor(parameters), BrakingCurve(parameters)
        self._reference = ReferenceDifferentiator(parameters)
        self._router = Router(parameters) if parameters.keep_out and not task.is_rate else None
        self._rate_unit = max(
            task.required_rate, _NOISE_DEVIATIONS * parameters.navigation.gyro_noise
        )
        """The rate error that counts as one requirement in ending the hold [rad/s]."""
        tolerable_rate = min(task.required_angle / hold, 2 * task.required_rate)
        allowance = _FITTED_ALLOWANCE if parameters.navigation.fits_modes else _VIBRATION_ALLOWANCE
        self._tolerable_acceleration = allowance * tolerable_rate / hold
        """The acceleration by the modes that the hold can leave uncancelled [rad/s²]."""
        self.layout = Layout(
            GuidanceState,
            reference=self._reference.layout if task.is_moving else 0,
            route=self._router.layout if self._router else 0,
        )

    @subroutine("plan", "next")
    def update(
        self, m: SensorMessage, estimate: StateEstimate, gains: BrakingGains, state: GuidanceState
    ) -> tuple[Plan, GuidanceState]:
        """The plan and the next state."""
        p, fit, (reference, route) = self._p, estimate.fit, state
        nutation = nutations.about(fit.inertia, estimate.momentum)
        omega, turn = self._predictor.update(estimate, nutation)
        q_turn, cones = attitude.from_rotation_vector(turn), None
        if p.keep_out:
            q_BN = attitude.multiply(estimate.q_BN, q_turn)
            cones = Cones.about(p.keep_out.boresights, m.keep_out).seen_from(q_BN / norm(q_BN))

        reference_rate, feed_forward, error = m.omega_RN_R, -estimate.disturbance, empty(omega)
        if not p.task.is_rate:
            q_BR = attitude.multiply(attitude.relative(estimate.q_BN, m.q_RN), q_turn)
            reference_rate = 0 * omega
            if p.task.is_moving:
                q_BR, reference_rate, acceleration, reference = self._follow(
                    m, q_BR, omega, fit.delay, reference
                )
                feed_forward = feed_forward + apply(fit.inertia, acceleration)
            error = attitude.to_rotation_vector(q_BR)
        rate_error = omega - reference_rate
        slewing, time_constant = self._schedule(error, rate_error, gains)

        closing_rate, detour = 0 * omega, empty(omega)
        if not p.task.is_rate:
            # Steering by the mean error ignores the nutation, which it would otherwise feed.
            ahead = error + nutation.mean_turn(rate_error, time_constant)
            if self._router and cones:
                hub_momentum = apply(fit.inertia, rate_error)
                stopping_time = self._allocation.load(hub_momentum, estimate.wheel_health)
                stop = no_longer_than(rate_error * stopping_time / 2, _LONGEST_LEAD)
                detour, route = self._router.update(cones, ahead, stop, m.q_RN, gains, route)
                # The route is a search's result, whose derivative only adds noise to a gradient.
                detour, route = detached(detour), map_record(detached, route)
                ahead = ahead - detour
            closing_rate = self._curve.update(ahead, estimate, gains, time_constant)
        if p.navigation.observed_modes.count:
            # Cancelling the modes' torque leaves them undamped, so only the excess is cancelled.
            excess = greater(estimate.modes.acceleration / self._tolerable_acceleration, 1.0)
            feed_forward = feed_forward - (1 - 1 / excess) * estimate.modes.delayed_torque

        plan = Plan(
            error=error,
            omega=omega,
            reference_rate=reference_rate,
            closing_rate=closing_rate,
            momentum=estimate.momentum - attitude.cross(turn, estimate.momentum),
            inertia=fit.inertia,
            effectiveness_bound=fit.effectiveness_bound,
            wheel_speeds=estimate.wheel_speeds,
            feed_forward=feed_forward,
            misalignment=fit.misalignment,
            time_constant=time_constant,
            slewing=slewing,
            cones=cones.packed() if cones else empty(omega),
            inertia_margin=fit.inertia_margin if cones else empty(omega),
            detour=detour,
            wheel_health=empty(omega) if estimate.wheel_health is None else estimate.wheel_health,
        )
        return plan, GuidanceState(reference, route)

    @subroutine("q_later", "rate_B", "acceleration_B", "next")
    def _follow(
        self, m: SensorMessage, q_BR: Array, omega: Array, delay: Array, state: ReferenceState
    ) -> tuple[Array, Array, Array, ReferenceState]:
        """The error from a reference that moves on for the delay, and its motion in body axes."""
        rate, acceleration, state = self._reference.update(m.q_RN, m.omega_RN_R, state)
        moved = attitude.from_rotation_vector(delay * (rate + delay / 2 * acceleration))
        q_BR = attitude.relative(q_BR, moved)
        rate = attitude.to_body(q_BR, rate + delay * acceleration)
        return q_BR, rate, attitude.to_body(q_BR, acceleration) - attitude.cross(omega, rate), state

    @subroutine("slewing", "time_constant")
    def _schedule(
        self, error: Array, rate_error: Array, gains: BrakingGains
    ) -> tuple[Array, Array]:
        """How far this is a slew and not the hold, from 0 to 1, and the time constant [s]."""
        p = self._p
        miss = dot(rate_error, rate_error) / (self._rate_unit * self._rate_unit)
        if not p.task.is_rate:
            miss = miss + dot(error, error) / (p.task.required_angle * p.task.required_angle)
        slewing = within((miss - _HOLD_ENDS) / (_SLEW_BEGINS - _HOLD_ENDS), 0.0, 1.0)
        in_slew = greater(gains.time_constant, p.control.least_periods * p.period)
        return slewing, blend(slewing, greater(in_slew, p.control.hold_time_constant), in_slew)
