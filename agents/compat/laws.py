"""The classical laws' released constructors, which take a scenario."""

from collections.abc import Mapping
from typing import Any

from bsk_envs.compat.release_sizing import released_parameters
from bsk_envs.scenario.model import Scenario
from bsk_envs.sizing import braking_gains
from flight_software.control import braking, laws
from flight_software.control.laws import GainValues


class Braking(braking.Braking):
    """The braking law. A gain is a number, or a column with one for each episode."""

    def __init__(self, scenario: Scenario, gains: Mapping[str, Any]) -> None:
        parameters = released_parameters(scenario)
        super().__init__(parameters, braking_gains(gains, parameters.control.max_rate))


def _from_scenario(law: Any) -> Any:
    def __init__(self: Any, scenario: Scenario, gains: GainValues) -> None:
        law.__init__(self, released_parameters(scenario), gains)

    members = {"__init__": __init__, "__doc__": law.__doc__, "__module__": __name__}
    return type(law.__name__, (law,), members | {"state_size": law.layout.size})


MrpLaw, QrfLaw, AttitudePid, RatePid, SteeringLaw = map(
    _from_scenario, (laws.MrpLaw, laws.QrfLaw, laws.AttitudePid, laws.RatePid, laws.SteeringLaw)
)
