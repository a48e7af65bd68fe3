"""The released class of a guided policy's observation."""

from bsk_envs.compat.release_sizing import released_parameters
from bsk_envs.scenario.model import Scenario
from bsk_envs.world.measurement import Measurement
from flight_software.maths.arrays import Array
from flight_software.maths.layout import flatten
from flight_software.policy import guided


class GuidedObservation:
    """The braking law's estimates and commands, scaled from the spacecraft to about ±1."""

    def __init__(self, scenario: Scenario) -> None:
        self._guide = guided.GuidedObservation(released_parameters(scenario))
        self.state_size, self.plan_size = self._guide.layout.size, self._guide.law.plan_layout.size

    def __call__(self, m: Measurement, action: Array, state: Array) -> tuple[Array, Array, Array]:
        """The observation, the next state and the law's plan, given the last action."""
        values, following, plan = self._guide.update(m, action, self._guide.layout.split(state))
        return values, flatten(following), flatten(plan)

    def act(self, output: Array, plan: Array) -> Array:
        """The torque as a fraction of its limit, given the policy's output."""
        return self._guide.act(output, self._guide.law.plan_layout.split(plan))
