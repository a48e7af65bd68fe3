"""Any controller behind the rate estimator."""

from typing import Any, NamedTuple

from flight_software.control.allocation import TorqueLimits
from flight_software.controller import FlightController
from flight_software.maths.arrays import Array
from flight_software.maths.layout import Layout
from flight_software.maths.subroutines import subroutine
from flight_software.messages import SensorMessage
from flight_software.navigation.rate_estimator import RateEstimator, RateEstimatorState
from flight_software.parameters import FlightParameters


class WithEstimatorState(NamedTuple):
    """The memory of a controller and of its rate estimator."""

    torque: Array
    """The last commanded torque [N·m]."""
    estimator: RateEstimatorState
    controller: Any


class WithEstimator(FlightController):
    """Feeds a controller the estimated body rate and the current attitude in place of readings."""

    def __init__(self, parameters: FlightParameters, controller: FlightController) -> None:
        self._controller, self._estimator = controller, RateEstimator(parameters)
        self._limits = TorqueLimits(parameters.actuators)
        self.is_traceable = controller.is_traceable
        self.layout = Layout(
            WithEstimatorState,
            torque=3,
            estimator=self._estimator.layout,
            controller=controller.layout,
        )

    @subroutine("torque", "next")
    def step(self, m: SensorMessage, state: WithEstimatorState) -> tuple[Array, WithEstimatorState]:
        """The body torque [N·m] and the next state."""
        omega, estimator = self._estimator.update(m, state.torque, state.estimator)
        estimated = self._estimator.corrected(m, omega, estimator)
        wanted, controller = self._controller.step(estimated, state.controller)
        torque = self._limits.limit(wanted)
        return torque, WithEstimatorState(torque, estimator, controller)

    def estimates(self, state: WithEstimatorState) -> dict[str, Array]:
        own = self._estimator.estimates(state.estimator)
        return self._controller.estimates(state.controller) | own
