"""The fastest rate towards the goal from which the body can still stop there."""

import numpy as np

from flight_software.control.allocation import Allocation
from flight_software.maths import attitude
from flight_software.maths.arrays import (
    Array,
    apply,
    blend,
    diagonal,
    greater,
    join,
    lesser,
    like,
    namespace,
    norm,
)
from flight_software.maths.subroutines import subroutine
from flight_software.navigation.navigator import StateEstimate
from flight_software.parameters import BrakingGains, FlightParameters

_SHORTFALL = 0.5
"""The curve ends this fraction of the required angle short of the goal; the hold does the rest."""
_HOLD_RATE = 0.45
"""The fraction of the required rate at which the hold closes that last angle."""


@subroutine("speed")
def stopping_speed(distance: Array, deceleration: Array, lag: Array) -> Array:
    """The root v of distance = v²/2a + v lag, in the form that keeps its digits near zero."""
    return 2 * distance / (lag + namespace(distance).sqrt(lag * lag + 2 * distance / deceleration))


class BrakingCurve:
    """Solves θ = v²/2a + v τ for the rate v, along the eigenaxis and about each body axis.

    Here θ is the angle to go and τ the rate loop's lag. The deceleration a is a fraction of what
    the actuators give, which shrinks as ω × H takes more of their torque. A linear term, θ over
    the hold's time constant and saturated, closes the last part of the error.
    """

    def __init__(self, parameters: FlightParameters) -> None:
        self._p, self._allocation = parameters, Allocation(parameters.actuators)

    @subroutine("closing_rate")
    def update(
        self, error: Array, estimate: StateEstimate, gains: BrakingGains, time_constant: Array
    ) -> Array:
        """The rate to command relative to the reference [rad/s], for a rotation vector [rad]."""
        p, xp, load = self._p, namespace(error), self._allocation.load
        angle, health = norm(error), estimate.wheel_health
        axis, distance = error / angle, greater(angle - _SHORTFALL * p.task.required_angle, 0.0)
        inertia = estimate.fit.inertia
        if p.navigation.observed_modes.count:
            inertia = inertia + like(p.navigation.observed_modes.inertia, error)
        lag = time_constant + gains.approach_lag
        gyroscopic = lesser(load(attitude.cross(estimate.omega, estimate.momentum), health), 1.0)
        fraction = gains.torque_fraction * (1 - gains.gyroscopic_reserve * gyroscopic)

        deceleration = fraction / (load(apply(inertia, axis), health) + 1e-20)
        along_axis = axis * stopping_speed(distance, deceleration, lag)
        if p.wheel_faults:
            axes = (xp.zeros_like(error) + like(each, error) for each in np.eye(3))
            loads = join(*(load(each, health) for each in axes))
            decelerations = fraction / (loads * diagonal(inertia))
        else:
            decelerations = fraction * like(p.scales.torque, error) / diagonal(inertia)
        parts = axis * distance
        distances = xp.abs(parts) + 1e-12
        each_axis = parts * (stopping_speed(distances, decelerations, lag) / distances)

        linear = angle / (p.control.angle_time_ratio * p.control.hold_time_constant)
        saturation = norm(join(xp.ones_like(linear), linear / (_HOLD_RATE * p.task.required_rate)))
        return -blend(gains.axis_independence, along_axis, each_axis) - axis * linear / saturation
