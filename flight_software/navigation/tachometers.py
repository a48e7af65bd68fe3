"""Rejects spikes in the wheels' speed readings."""

from typing import NamedTuple

import numpy as np

from flight_software.control.allocation import Allocation
from flight_software.maths.arrays import Array, below, blend, namespace
from flight_software.maths.layout import Layout
from flight_software.maths.subroutines import subroutine
from flight_software.parameters import FlightParameters

_LEAST_THRESHOLD = 0.01
"""As a fraction of the top speed, so that a weak motor does not make every reading a spike."""


class TachometerState(NamedTuple):
    """The tachometer filter's memory."""

    speeds: Array
    """The last filtered speed of each wheel [rad/s]."""
    was_accepted: Array
    """1 for each wheel whose last reading was accepted."""


class TachometerFilter:
    """Replaces a lone spike in a wheel's speed with the speed that its torque predicts.

    The prediction is Ωₖ = Ωₖ₋₁ + uT/Js for the motor torque u. A reading is a spike if it misses
    that by more than half of what full torque changes in a period, and by more than 1 % of the top
    speed. A second miss in a row is accepted, so a real jump is followed one period late.
    """

    def __init__(self, parameters: FlightParameters) -> None:
        wheels = parameters.actuators
        self._allocation = Allocation(wheels)
        spin_up = np.abs(self._allocation.spin_up.T)
        full_change = parameters.period * spin_up @ parameters.scales.torque
        self._threshold = np.maximum(full_change / 2, _LEAST_THRESHOLD * wheels.wheel_max_speed)
        """The miss past which a reading is a spike [rad/s]."""
        count = wheels.wheel_count
        self.layout = Layout(TachometerState, speeds=count, was_accepted=count)

    @subroutine("next")
    def update(
        self, speeds: Array, impulse: Array, state: TachometerState, wheel_health: Array = None
    ) -> TachometerState:
        """The next state, given the readings [rad/s] and the last period's impulse [N·m·s]."""
        predicted = state.speeds + self._allocation.speed_changes(impulse, wheel_health)
        is_near = below(namespace(speeds).abs(speeds - predicted), self._threshold)
        is_spike = state.was_accepted * (1 - is_near)
        return TachometerState(blend(is_spike, speeds, predicted), 1 - is_spike)
