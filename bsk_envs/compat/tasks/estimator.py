"""The released class of the rate estimator."""

import dataclasses

from bsk_envs.compat.release_sizing import released_parameters
from bsk_envs.scenario.model import Scenario
from bsk_envs.world.measurement import Measurement
from flight_software.maths.arrays import Array
from flight_software.maths.layout import flatten
from flight_software.navigation import rate_estimator

_LAYOUT = rate_estimator.RateEstimator.layout


class RateEstimator:
    """Replaces the gyro's reading with a mixture of it and an observer's rate."""

    state_size = _LAYOUT.size

    def __init__(self, scenario: Scenario) -> None:
        self._estimator = rate_estimator.RateEstimator(released_parameters(scenario))

    def __call__(self, m: Measurement, torque: Array, state: Array) -> tuple[Measurement, Array]:
        """The corrected measurement and next state, given the last commanded torque [N·m]."""
        omega, following = self._estimator.update(m, torque, _LAYOUT.split(state))
        return dataclasses.replace(m, omega_BN_B=omega), flatten(following)

    def model_mismatch(self, state: Array) -> Array:
        """The acceleration that the nominal equations miss, compressed to about ±1."""
        return self._estimator.model_mismatch(_LAYOUT.split(state))

    @staticmethod
    def gyro_bias(state: Array) -> Array:
        """The estimated gyro bias [rad/s] in a state."""
        return _LAYOUT.split(state).bias
