"""The flight software's attitude filter and momentum dumping, which the world runs for anyone."""

from bsk_envs.scenario.model import Scenario
from bsk_envs.sizing import flight_parameters
from flight_software import step
from flight_software.maths.arrays import Array
from flight_software.maths.layout import flatten
from flight_software.parameters import FlightParameters


class Avionics(step.Avionics):
    """A scenario's avionics, with a flat state that begins with any dipole.

    `parameters` are a controller's own; by default they are sized from the scenario.
    """

    def __init__(self, scenario: Scenario, parameters: FlightParameters | None = None) -> None:
        super().__init__(parameters or flight_parameters(scenario))
        self.state_size = self.layout.size

    def __call__(
        self, q_BN: Array, gyro: Array, is_valid: Array, speeds: Array, field: Array, state: Array
    ) -> Array:
        """The next state, from the tracker, the gyro, the wheel speeds and the field in B [T]."""
        return flatten(self.update(q_BN, gyro, is_valid, speeds, field, self.layout.split(state)))

    def estimates(self, q_BN: Array, gyro: Array, state: Array) -> tuple[Array, Array]:
        """The attitude and rate for a controller, given the state that these readings led to."""
        return self.filtered(q_BN, gyro, self.layout.split(state))
