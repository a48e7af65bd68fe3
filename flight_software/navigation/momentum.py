"""The balance of angular momentum over the last period, from which every estimator learns."""

import math
from typing import NamedTuple

from flight_software.maths import attitude
from flight_software.maths.arrays import (
    Array,
    apply,
    diagonal,
    join,
    largest,
    no_longer_than,
    norm,
)
from flight_software.maths.subroutines import subroutine
from flight_software.navigation.modes import ModalModel
from flight_software.parameters import FlightParameters

_TORQUE_STEP_DIVISOR = 6.0
"""A step in torque moves the mean by at most 1/8 of a period's change of rate. 1/6 leaves room."""
_NUTATION_DIVISOR = 4.0
"""A curved rate moves the mean by T²ω''/12. Three times that is allowed for the model's error."""


class Balance(NamedTuple):
    """The last period, as the model explains it."""

    dcm: Array
    """C: from the body axes at the period's start to those at its end, row by row."""
    mean_rate: Array
    """The rotation vector of that turn, over the period [rad/s]."""
    last_rate: Array
    """The body rate at the period's start [rad/s]."""
    momentum: Array
    """H: the whole spacecraft's angular momentum at the period's start [N·m·s]."""
    impulse: Array
    """The impulse of the actuators and the disturbance on the hub [N·m·s]."""
    gyroscopic_impulse: Array
    """(C - I) H: the change in the components of H as the body turns [N·m·s]."""
    expected: Array
    """The change in the hub's momentum that these and the modes predict [N·m·s]."""
    modes: Array
    """The modes' η and ψ, propagated to the period's end, in SI."""


class MomentumBalance:
    """Predicts the change in the hub's momentum over a period.

    Total momentum is conserved in inertial axes. With the hub's inertia J, the impulse p of the
    actuators and the disturbance, and the modes' momentum h:

        J (ωₖ - ωₖ₋₁) = p + (C - I) Hₖ₋₁ - (hₖ - hₖ₋₁)

    This is exact for a rigid body with wheels, whatever it does within the period. Without wheels
    the impulse comes from outside and turns with the body, so (I + C) p/2 takes the place of p.
    """

    def __init__(self, parameters: FlightParameters, modes: ModalModel) -> None:
        self._p, self._modes = parameters, modes
        self._most_change = math.pi / parameters.period
        """The fastest rate that two attitudes a period apart can show [rad/s]."""

    @subroutine("balance")
    def update(
        self,
        q_turn: Array,
        mean_rate: Array,
        last_rate: Array,
        inertia: Array,
        stored: Array,
        impulse: Array,
        modes: Array,
        modal_rate: Array = None,
    ) -> Balance:
        """The balance, given the period's turn and impulse, and the state at its start.

        The modes are driven by the mean rate, or by `modal_rate` if that is given [rad/s].
        """
        dcm = attitude.flat_dcm(q_turn)
        momentum = apply(inertia, last_rate) + stored
        if not self._p.actuators.wheel_count:  # an outside torque turns with the body
            impulse = (impulse + apply(dcm, impulse)) / 2
        expected = impulse
        if self._modes.state_size:
            carried = self._modes.momentum(modes)
            modes = self._modes.advance(modes, mean_rate if modal_rate is None else modal_rate)
            momentum = momentum + carried
            expected = expected + carried - self._modes.momentum(modes)
        gyroscopic = attitude.swing(q_turn, momentum)
        expected = expected + gyroscopic
        return Balance(dcm, mean_rate, last_rate, momentum, impulse, gyroscopic, expected, modes)

    @subroutine("mean", "change")
    def end_rates(self, balance: Balance, inverse_inertia: Array) -> tuple[Array, Array]:
        """The mean of the rates at the period's two ends, and their difference [rad/s].

        The mean differs from the turn over the period by T²ω''/12 and by coning, T ω × Δω/12.
        """
        # A rate that is inferred from this must not feed on its own gyroscopic term.
        change = no_longer_than(apply(inverse_inertia, balance.expected), self._most_change)
        gained = balance.gyroscopic_impulse
        if not self._p.actuators.wheel_count:
            gained = gained + balance.impulse
        error = self._trapezoid_error(
            balance.mean_rate, change, balance.momentum, gained, inverse_inertia
        )
        return balance.mean_rate + error, change

    @subroutine("turn")
    def turn_between(
        self, last_rate: Array, rate: Array, momentum: Array, impulse: Array, inverse_inertia: Array
    ) -> Array:
        """The reverse of `end_rates`: the period's rotation vector [rad], given its end rates."""
        mean = (last_rate + rate) / 2
        gained = self._p.period * attitude.cross(momentum, mean)
        if not self._p.actuators.wheel_count:
            gained = gained + impulse
        error = self._trapezoid_error(mean, rate - last_rate, momentum, gained, inverse_inertia)
        return self._p.period * (mean - error)

    @subroutine("turn")
    def modelled_turn(
        self,
        last_rate: Array,
        momentum: Array,
        impulse: Array,
        modes: Array,
        inverse_inertia: Array,
    ) -> Array:
        """The period's rotation vector [rad] by Euler's equation alone, to first order."""
        period = self._p.period
        if self._modes.state_size:
            carried = self._modes.momentum(modes)
            momentum = momentum + carried
            impulse = (
                impulse + carried - self._modes.momentum(self._modes.advance(modes, last_rate))
            )
        change = apply(inverse_inertia, impulse + period * attitude.cross(momentum, last_rate))
        return period * no_longer_than(last_rate + change / 2, self._most_change)

    @subroutine("error")
    def _trapezoid_error(
        self,
        mean_rate: Array,
        change: Array,
        momentum: Array,
        gained: Array,
        inverse_inertia: Array,
    ) -> Array:
        """The mean of the end rates less the turn over the period [rad/s], as H gains `gained`."""
        torque_change = attitude.cross(momentum, change) + attitude.cross(gained, mean_rate)
        curvature = apply(inverse_inertia, torque_change) - attitude.cross(mean_rate, change)
        return no_longer_than(self._p.period / 12 * curvature, self._most_change)

    @subroutine("threshold")
    def motion_threshold(
        self, history: Array, mean_rate: Array, stored: Array, inertia: Array, bound: Array
    ) -> Array:
        """How far motion can put the mean of two gyro readings from `end_rates`' mean [rad/s].

        The torque may step anywhere within the period, and the rate nutates. `history` holds the
        commands [N·m], and `bound` is the bound on control effectiveness.
        """
        period, count = self._p.period, self._p.navigation.pending_commands
        reach = period * bound / diagonal(inertia)
        torque_step = norm((history[:, 3:] - history[:, :-3]) * join(*[reach] * count))
        nutation = norm(stored) * largest(reach) + period * norm(mean_rate)
        nutating_rate = norm(mean_rate) + norm(history[:, :3] * reach)
        return torque_step / _TORQUE_STEP_DIVISOR + nutation * nutating_rate / _NUTATION_DIVISOR
