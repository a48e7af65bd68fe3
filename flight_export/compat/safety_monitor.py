"""The safety monitor's released class, which takes a scenario and a flat state."""

from bsk_envs.compat.release_sizing import released_parameters
from bsk_envs.scenario.model import Scenario
from bsk_envs.world.measurement import Measurement
from flight_software.maths.arrays import Array, bounded, zero_unless
from flight_software.maths.layout import flatten
from flight_software.monitor import monitor


class SafetyMonitor:
    """Chooses between a policy's torque and the backup law's."""

    def __init__(self, scenario: Scenario) -> None:
        self._monitor = monitor.SafetyMonitor(released_parameters(scenario))
        self.state_size = self._monitor.layout.size

    def __call__(
        self, m: Measurement, wanted: Array, policy_state: Array, state: Array
    ) -> tuple[Array, Array, Array, Array]:
        """The torque [N·m], the policy's and the monitor's next states, and the status."""
        policy_state, state_is_sane = bounded(policy_state, 1e30)
        torque, state, flying = self.supervise(m, wanted, state_is_sane, state)
        return torque, zero_unless(flying, policy_state), state, state[:, :1]

    def supervise(
        self, m: Measurement, wanted: Array, state_is_sane: Array, state: Array
    ) -> tuple[Array, Array, Array]:
        """The torque [N·m], the next state, and whether the policy flies."""
        last = self._monitor.layout.split(bounded(state, 1e9)[0])
        torque, flying, following = self._monitor.update(m, wanted, state_is_sane, last)
        return torque, flatten(following), flying
