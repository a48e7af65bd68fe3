"""The flight software's classical laws, by name, for a scenario."""

from collections.abc import Mapping
from typing import Any

from bsk_envs.scenario.model import Scenario
from bsk_envs.sizing import braking_gains, flight_parameters
from bsk_envs.support.aliases import keep_old_names
from flight_software.control import laws
from flight_software.control.braking import Braking
from flight_software.control.laws import GainValues
from flight_software.controller import FlightController
from flight_software.parameters import FlightParameters

_PLAIN_LAWS: dict[str, Any] = {"mrp": laws.MrpLaw, "qrf": laws.QrfLaw, "steering": laws.SteeringLaw}


def make_law(name: str, scenario: Scenario, gains: GainValues) -> FlightController:
    """The law of that name. A gain is a number, a value for each axis, or a row for each episode.

    Gains that are left out take their defaults.
    """
    return law_from(name, flight_parameters(scenario), gains)


def law_from(name: str, parameters: FlightParameters, gains: Mapping[str, Any]) -> FlightController:
    """The same, from flight parameters."""
    law: FlightController
    if name == "braking":
        law = Braking(parameters, braking_gains(gains, parameters.control.max_rate))
    else:
        pid = laws.RatePid if parameters.task.is_rate else laws.AttitudePid
        law = _PLAIN_LAWS.get(name, pid)(parameters, gains)
    law.parameters = parameters
    return law


keep_old_names(__name__)
