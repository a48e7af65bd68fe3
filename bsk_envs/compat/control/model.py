"""The released view of the flight parameters."""

import numpy as np

from bsk_envs.compat.release_sizing import released_parameters, slow_modes
from bsk_envs.scenario.model import Scenario
from bsk_envs.scenario.scales import Scales
from flight_software.control.allocation import Allocation
from flight_software.maths import arrays, attitude
from flight_software.maths.arrays import Array
from flight_software.parameters import FlightParameters

_FIELDS = {
    "body": {
        "inertia": "hub_inertia",
        "lightest": "least_hub_inertia",
        "low": "least_moments",
        "high": "greatest_moments",
        "axes": "principal_axes",
    },
    "navigation": {
        "attitude_noise": "attitude_noise",
        "gyro_noise": "gyro_noise",
        "delay": "delay",
        "delay_spread": "delay_spread",
        "pending": "pending_commands",
        "misalignment": "misalignment",
        "disturbance_time": "disturbance_time",
    },
    "control": {"hold_horizon": "hold_time_constant"},
    "actuators": {"ramp_time": "ramp_time", "max_speed": "wheel_max_speed"},
}
"""For each group of the flight parameters, from a model's attribute to the group's field."""


class BodyModel:
    """Constants in SI and body axes. Inertias are the hub's: without rotors and slow modes."""

    def __init__(self, scenario: Scenario) -> None:
        self._sized = p = released_parameters(scenario)
        for group, fields in _FIELDS.items():
            for name, field in fields.items():
                value = getattr(getattr(p, group), field)
                setattr(self, name, value.copy() if isinstance(value, np.ndarray) else value)
        self.scales, self.required = Scales.of(scenario), scenario.requirements
        self.period, self.is_rate, self.is_moving = p.period, p.task.is_rate, p.task.is_moving
        modes, self.slow_modes = p.navigation.observed_modes, slow_modes(scenario)
        self.coupling, self.modal_inertia = modes.coupling, modes.inertia.reshape(3, 3)
        self.wheel_momenta = p.actuators.wheel_momenta
        self.rotor_inertia = p.actuators.rotor_inertia
        self._allocation = allocation = Allocation(p.actuators)
        self.loading, self.unloading = allocation.loading, allocation.unloading
        self.spin_up = allocation.spin_up

    @property
    def parameters(self) -> FlightParameters:
        """The flight parameters, with any change that was made to those attributes."""
        groups = {
            group: getattr(self._sized, group).model_copy(
                update={field: getattr(self, name) for name, field in fields.items()}
            )
            for group, fields in _FIELDS.items()
        }
        return self._sized.model_copy(update=groups)

    def load(self, torque: Array) -> Array:
        """A column with the busiest actuator's fraction of its limit."""
        return self._allocation.load(torque)

    def within_limits(self, torque: Array, keeping: Array) -> Array:
        """A torque within the limits [N·m]: `keeping` first, and as much of the rest as fits."""
        return self._allocation.prioritised(torque, keeping)


def turned(torques: Array, turn: Array) -> Array:
    """Vectors, side by side, each turned by a rotation vector."""
    return attitude.rotated(torques, turn)


def diagonal(flat: Array) -> Array:
    """The diagonals of 3×3 matrices that are given row by row."""
    return arrays.diagonal(flat)
