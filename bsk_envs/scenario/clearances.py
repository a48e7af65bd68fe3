"""How far from a keep-out cone the filter holds a boresight, and how far starts and goals lie."""

import math

import numpy as np
from numpy.typing import ArrayLike

from bsk_envs.scenario.inertia import moment_bounds
from bsk_envs.scenario.model import Scenario
from bsk_envs.scenario.scales import Scales
from bsk_envs.scenario.service import active_sizes, full_sizes, least_torques
from flight_software.maths.arrays import Floats

_LEAST_MARGIN = math.radians(0.5)
_NOISE_DEVIATIONS = 5
_RAMPS = 1.5
"""Reversing a full torque takes two ramps, and braking is at full strength for half the second."""
_TUMBLE_TORQUE = 0.5
"""The share of the torque that must be enough to stop a tumble short of a cone."""


def reaction_time(scenario: Scenario) -> float:
    """The longest time [s] from a measurement until the torque that answers it has acted."""
    latency = scenario.sensors.latency + scenario.actuators.latency
    late = latency + full_sizes(scenario)["delay"] + _RAMPS * scenario.actuators.ramp_time
    return scenario.timing.control_period + late


def cone_margin(scenario: Scenario) -> float:
    """The angle [rad] outside a cone that the filter defends, for what it cannot foresee.

    That is attitude noise, and the turn that a wrong torque makes before it can be answered.
    """
    if scenario.monitor.cone_margin is not None:
        return scenario.monitor.cone_margin
    noise = max(full_sizes(scenario)["attitude-noise"], scenario.sensors.attitude_noise)
    unforeseen = Scales.of(scenario).acceleration.max() * reaction_time(scenario) ** 2 / 2
    return _LEAST_MARGIN + _NOISE_DEVIATIONS * noise + min(float(unforeseen), math.radians(10))


def goal_clearance(scenario: Scenario) -> float:
    """The least angle [rad] outside every cone at which a goal can be held."""
    return cone_margin(scenario) + scenario.requirements.angle


def start_clearance(scenario: Scenario) -> float:
    """The same for a start, from which its tumble can be stopped in time whichever way it goes."""
    tumble = max(scenario.task.tumble, active_sizes(scenario)["tumble"])
    return goal_clearance(scenario) + float(stopping_turn(scenario, tumble))


def stopping_turn(scenario: Scenario, rate: ArrayLike) -> Floats:
    """The angle [rad] within which the filter can surely stop a body at this rate [rad/s]."""
    sizes = active_sizes(scenario)
    heaviest = moment_bounds(scenario, sizes["inertia"])[1].max()
    braking = _TUMBLE_TORQUE * least_torques(scenario, sizes).min() / heaviest
    return np.multiply(rate, reaction_time(scenario)) + np.square(rate) / (2 * braking)
