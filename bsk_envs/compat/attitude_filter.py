"""The released class of the attitude filter."""

from bsk_envs.compat.release_sizing import released_parameters
from bsk_envs.scenario.model import Scenario
from bsk_envs.sizing import tracker_parameters
from flight_software.maths.arrays import Array
from flight_software.maths.layout import Layout, flatten
from flight_software.navigation import attitude_filter


class AttitudeFilter:
    """It assumes the noise that `[sensors]` states, or where that is none the envelope's."""

    LAYOUT = Layout(q_BN=4, bias=3, gyro=3, change=3, started=1, turn=9, mixed=9, drift=9)
    """The last three are the covariance's blocks: of the attitude, of both, and of the bias."""

    def __init__(self, scenario: Scenario) -> None:
        assumed = {"tracker": tracker_parameters(scenario)}
        parameters = released_parameters(scenario).model_copy(update=assumed)
        self._filter = attitude_filter.AttitudeFilter(parameters)
        self.unit = self._filter.unit

    def __call__(self, tracker: Array, gyro: Array, is_valid: Array, state: Array) -> Array:
        """The next state. A reading that is not finite is passed over, as in an outage."""
        last = self._filter.layout.split(state)
        return flatten(self._filter.update(tracker, gyro, is_valid, last))
