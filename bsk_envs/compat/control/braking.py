"""The released class of the braking law, with flat gains, plan and state."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bsk_envs.compat.control.model import BodyModel
from bsk_envs.compat.control.navigation import HEALTHY, Belief, Health, as_belief
from bsk_envs.compat.control.records import GAINS, as_gains, released_plan_layout
from bsk_envs.compat.release_sizing import released_parameters
from bsk_envs.scenario.model import Scenario
from bsk_envs.sizing import braking_gains, untuned_gains
from bsk_envs.world.measurement import Measurement
from flight_software.control import braking
from flight_software.maths.arrays import Array, Floats
from flight_software.maths.layout import flatten
from flight_software.monitor.monitor import CRUISE_FRACTION as CRUISE_SHARE

__all__ = ["CRUISE_SHARE", "GAINS", "BrakingLaw", "gain_columns", "untuned_gains"]


def gain_columns(scenario: Scenario, gains: Mapping[str, Any]) -> Floats:
    """Gains, each a number or a column, in the order of `GAINS`. Those left out get defaults."""
    complete = braking_gains(gains, released_parameters(scenario).control.max_rate)
    return np.hstack(np.broadcast_arrays(*(np.reshape(each, (-1, 1)) for each in complete)))


class BrakingLaw:
    """`gains` are rows of `gain_columns`, as an array of the same library as the measurement."""

    def __init__(self, scenario: Scenario) -> None:
        self.model = BodyModel(scenario)
        self._law = braking.BrakingLaw(self.model.parameters)
        self.state_size = self._law.layout.size
        self.plan_layout = released_plan_layout(self.model.parameters)

    def plan(
        self, m: Measurement, torque: Array, gains: Array, state: Array, health: Health = HEALTHY
    ) -> tuple[Array, Belief, Array]:
        """The plan, the belief and the next state, given the last commanded torque [N·m]."""
        plan, estimate, following = self._law.plan(
            m, torque, as_gains(GAINS.split(gains)), self._law.layout.split(state), health
        )
        return flatten(plan), as_belief(estimate, torque), flatten(following)

    def action(self, flat_plan: Array, flat_gains: Array, nudge: Array | None = None) -> Array:
        """The torque as a fraction of its limit, which keeps out of any cones."""
        plan = self._law.plan_layout.split(flat_plan)
        return self._law.action(plan, as_gains(GAINS.split(flat_gains)), nudge)

    def unfiltered_action(
        self, flat_plan: Array, flat_gains: Array, nudge: Array | None = None
    ) -> Array:
        """The same ahead of the cone filter. `nudge` is a policy's residual command."""
        plan = self._law.plan_layout.split(flat_plan)
        return self._law.rate_loop.action(plan, as_gains(GAINS.split(flat_gains)), nudge)
