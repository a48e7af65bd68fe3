"""What guidance hands to the rate loop, the cone filter, a policy and the monitor."""

from typing import NamedTuple

from flight_software.maths.arrays import Array
from flight_software.maths.layout import Layout
from flight_software.messages import CONE_SIZE
from flight_software.parameters import FlightParameters


class Plan(NamedTuple):
    """The state predicted for when the next command acts, and the rate to ask for. In body axes."""

    error: Array
    """The rotation vector from the reference to the body [rad]."""
    omega: Array
    """The body rate [rad/s]."""
    reference_rate: Array
    """The reference's rate [rad/s]."""
    closing_rate: Array
    """The braking curve's rate towards the reference [rad/s]."""
    momentum: Array
    """The whole spacecraft's angular momentum [N·m·s]."""
    inertia: Array
    """The hub's inertia tensor, row by row [kg·m²]."""
    effectiveness_bound: Array
    """How many times more rate a torque may give than that inertia says, from 1 up."""
    wheel_speeds: Array
    """Relative to the body [rad/s]."""
    feed_forward: Array
    """The torque against the disturbance and the modes, and for a moving reference [N·m]."""
    misalignment: Array
    """The rotation vector from a commanded torque to the one that acts [rad]."""
    time_constant: Array
    """The rate loop's time constant [s]."""
    slewing: Array
    """1 in a slew, and 0 in the hold, well within the requirements."""
    cones: Array
    """The cones' directions, all x, then y, then z, and their half angles [rad]."""
    inertia_margin: Array
    """How many times more torque a stop may take than that inertia says, from 1 up."""
    detour: Array
    """What the route round the cones adds to the turn to the goal [rad]."""
    wheel_health: Array = None
    """1 for each working wheel, and 0 for one that is isolated."""


def plan_layout(parameters: FlightParameters) -> Layout:
    """The widths of a plan's fields."""
    has_attitude, cones = not parameters.task.is_rate, parameters.cone_count
    return Layout(
        Plan,
        error=3 * has_attitude,
        omega=3,
        reference_rate=3,
        closing_rate=3,
        momentum=3,
        inertia=9,
        effectiveness_bound=1,
        wheel_speeds=parameters.actuators.wheel_count,
        feed_forward=3,
        misalignment=3 * bool(parameters.navigation.misalignment),
        time_constant=1,
        slewing=1,
        cones=CONE_SIZE * cones,
        inertia_margin=int(cones > 0),
        detour=3 * (cones > 0 and has_attitude),
        wheel_health=parameters.watched_wheels,
    )
