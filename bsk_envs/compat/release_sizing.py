"""The flight parameters of runs from release 8717354 and earlier, which stored none.

Such a run is sized when it is opened. A parameter that came later takes its default, which gives
the behaviour of that release. Where the rule for a parameter has changed, the old rule is here.
"""

import math
from typing import Any

import numpy as np
from pydantic import BaseModel

from bsk_envs.scenario.hold_design import SLOW_MODE, HoldDesign
from bsk_envs.scenario.model import Scenario
from bsk_envs.sizing import with_hold_from
from flight_software.parameters import FlightParameters

_RELEASED_WITH_A_DEFAULT = {"ramp_time"}


def released_parameters(scenario: Scenario) -> FlightParameters:
    """The parameters with which release 8717354 flew a scenario."""
    fields = _released_fields(with_hold_from(_released_hold, scenario))
    _tell_the_conditions(fields, scenario)
    return FlightParameters.model_validate(fields)


def _tell_the_conditions(fields: dict[str, Any], scenario: Scenario) -> None:
    """That release sized these from the conditions of the flight, and not from the drawing."""
    navigation, failure = fields["navigation"], scenario.actuators.failure
    if "delay" not in scenario.envelope.active:
        navigation["delay"] -= navigation["delay_spread"] / 2
    if "inertia-rotation" in scenario.requirements.perturbations:
        turn = scenario.perturbations.inertia_rotation / math.sqrt(3)
        fields["body"]["axes_deviation"] = max(0.02, turn)
    if "torque-misalignment" in scenario.requirements.perturbations:
        navigation["misalignment"] = scenario.perturbations.torque_misalignment / math.sqrt(3)
    if failure and fields["keep_out"]:
        fields["keep_out"]["spared_wheel"] = failure.wheel
    is_at_rest = not scenario.task.tumble and scenario.reference.kind != "file"
    fields["rate_observer"]["starts_at_rest"] = is_at_rest


def slow_modes(scenario: Scenario) -> np.ndarray:
    """For each flexible mode, whether that release observed it."""
    frequencies = np.sqrt(scenario.spacecraft.modal_stiffness)
    return frequencies * scenario.timing.control_period < SLOW_MODE


def _released_hold(scenario: Scenario, hold: float, observer_holds: float) -> HoldDesign:
    """That release did nothing about fast modes."""
    least = 2 / np.sqrt(scenario.spacecraft.modal_stiffness.min(initial=np.inf))
    return HoldDesign(hold, max(observer_holds * hold, least), slow_modes(scenario))


def _released_fields(group: Any) -> Any:
    if not isinstance(group, BaseModel):
        return group
    return {
        name: _released_fields(getattr(group, name))
        for name, field in type(group).model_fields.items()
        if field.is_required() or name in _RELEASED_WITH_A_DEFAULT
    }
