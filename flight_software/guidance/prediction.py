"""Predicts the motion across the loop's delay."""

from flight_software.control.allocation import Allocation
from flight_software.control.nutation import Nutation
from flight_software.maths import attitude
from flight_software.maths.arrays import Array, apply, namespace, within
from flight_software.maths.subroutines import subroutine
from flight_software.navigation.navigator import StateEstimate
from flight_software.parameters import FlightParameters


class DelayPredictor:
    """Integrates the commands that are still on their way, over the estimated delay d.

    With u(t) the sum of those, the disturbance, the modes' torque and -ω × H:

        ω(d) = ω + J⁻¹ ∫ u dt          turn = ω d + J⁻¹ ∫ (d - t) u dt

    Each integral is then corrected for nutation.
    """

    def __init__(self, parameters: FlightParameters) -> None:
        self._p, self._allocation = parameters, Allocation(parameters.actuators)

    @subroutine("omega", "turn")
    def update(self, estimate: StateEstimate, nutation: Nutation) -> tuple[Array, Array]:
        """The rate once those commands have acted [rad/s], and the turn until then [rad]."""
        p, delay, steady = self._p, estimate.fit.delay, estimate.disturbance
        if p.navigation.observed_modes.count:
            steady = steady + estimate.modes.torque
        steady = steady - attitude.cross(estimate.omega, estimate.momentum)
        impulse, moment = delay * steady, delay * delay / 2 * steady
        for age in range(p.navigation.pending_commands):
            span = within(delay - age * p.period, 0.0, p.period)
            part = span * estimate.pending.torques[:, 3 * age : 3 * age + 3]
            impulse, moment = impulse + part, moment + (age * p.period + span / 2) * part
        if p.actuators.ramp_time:  # the drives go on pushing while they ramp down
            health = estimate.wheel_health
            level = self._allocation.fractions(estimate.pending.ramp_level + steady, health)
            tail = level * namespace(level).abs(level) * (p.actuators.ramp_time / 2)
            impulse = impulse + self._allocation.body_torque(tail, health)
        change = nutation.averaged(apply(nutation.inverse_inertia, impulse), delay)
        mean_turn = nutation.mean_turn(apply(nutation.inverse_inertia, moment), delay)
        return estimate.omega + change, delay * estimate.omega + 2 * mean_turn / (delay + 1e-9)
