"""The flight parameters of runs from release 8717354 and earlier, which stored none.

Such a run is sized when it is opened. A parameter that came later takes its default, which gives
the behaviour of that release. Where the rule for a parameter has changed, the old rule is here.
"""

from typing import Any

from pydantic import BaseModel

from bsk_envs.scenario.model import Scenario
from bsk_envs.sizing import flight_parameters
from flight_software.parameters import FlightParameters

_RELEASED_WITH_A_DEFAULT = {"ramp_time"}


def released_parameters(scenario: Scenario) -> FlightParameters:
    """The parameters with which release 8717354 flew a scenario."""
    return FlightParameters.model_validate(_released_fields(flight_parameters(scenario)))


def _released_fields(group: Any) -> Any:
    if not isinstance(group, BaseModel):
        return group
    return {
        name: _released_fields(getattr(group, name))
        for name, field in type(group).model_fields.items()
        if field.is_required() or name in _RELEASED_WITH_A_DEFAULT
    }
