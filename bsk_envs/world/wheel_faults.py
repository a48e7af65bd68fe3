"""Wheels that die, and the flight software's answer to that, which the world runs for anyone."""

import numpy as np
from numpy.typing import NDArray

from bsk_envs.maths.draws import Draws, Rows
from bsk_envs.maths.tracer.recurrence import per_episode, per_step
from bsk_envs.scenario.model import Scenario
from bsk_envs.scenario.service import active_sizes, episode_share, half_turn_time
from bsk_envs.sizing import flight_parameters, wheel_fault_parameters
from flight_software.control.allocation import Allocation, TorqueLimits
from flight_software.maths.arrays import Array, as_numpy, detached, like
from flight_software.maths.layout import flatten
from flight_software.navigation.wheel_faults import WheelFaultDetector
from flight_software.parameters import FlightParameters


class WheelFailures:
    """Which motor dies in each episode, and when: as stated, or else as the envelope draws it."""

    def __init__(self, scenario: Scenario, size: int) -> None:
        self._scenario, stated = scenario, scenario.as_built.actuators.failure
        self._is_drawn = not stated and bool(active_sizes(scenario)["wheel-failure"])
        self._may_fail, count = bool(stated) or self._is_drawn, len(scenario.spacecraft.wheels)
        self.wheel = np.tile(np.arange(count) == (stated.wheel if stated else -1), (size, 1))
        """A row for each episode, which is true for the wheel that dies."""
        self.time = np.full((size, 1), stated.time if stated else np.inf)
        """A column with the time from which it gives no torque [s]."""

    def reset(self, rows: Rows, draws: Draws) -> None:
        """Half of the drawn failures are there from the start. The rest come in the first slew."""
        if not self._is_drawn:
            return
        scenario, count = self._scenario, self.wheel.shape[1]
        which, when = np.hsplit(draws.uniform("wheel failure", 2), 2)
        fails = episode_share(scenario, "wheel-failure", draws) > 0.5
        latest = min(half_turn_time(scenario), scenario.timing.duration / 2)
        self.wheel[rows] = fails & (np.arange(count) == np.floor(which * count))
        self.time[rows] = np.where(fails, latest * np.maximum(2 * when - 1, 0), np.inf)

    def working(self, steps: NDArray[np.int64], x: Array) -> Array:
        """1 for each motor that works in this period, or None if none can ever fail."""
        if not self._may_fail:
            return None
        period = self._scenario.timing.control_period

        def has_failed(rows: Rows, steps: NDArray[np.int64]) -> NDArray[np.bool_]:
            return steps[:, None] * period >= self.time[rows] - 1e-9

        failed = like(per_step(has_failed, steps, x), x)
        return 1 - failed * like(per_episode(self.wheel.copy, x), x)


class WheelManager:
    """Keeps the state of the flight software's wheel fault detection."""

    def __init__(self, parameters: FlightParameters, size: int) -> None:
        self._detector, wheels = WheelFaultDetector(parameters), parameters.actuators
        self._limits, self.allocation = TorqueLimits(wheels), Allocation(wheels)
        self._layout = self._detector.layout
        self.state: Array = np.zeros((size, self._layout.size))

    def reset(self, rows: Rows, speeds: Array) -> None:
        """Start new episodes, with their first tachometer readings [rad/s]."""
        fresh = self._layout.split(np.zeros((len(speeds), self._layout.size)))
        self.state = np.array(as_numpy(self.state))
        self.state[rows] = flatten(self._detector.update(as_numpy(speeds), fresh))

    def is_isolated(self, x: Array) -> Array:
        """1 for each wheel that has been found dead, in the library of `x`."""
        return self._layout.split(like(self.state, x)).is_isolated

    def command(self, torque: Array) -> Array:
        """Send a body torque [N·m], and give as much of it as the working wheels can make."""
        torque = self._limits.limit(torque, 1 - self.is_isolated(torque))
        last = self._layout.split(like(self.state, torque))
        self.state = detached(flatten(self._detector.command(detached(torque), last)))
        return torque

    def observe(self, speeds: Array) -> None:
        """Take the tachometer readings [rad/s] at the end of a period."""
        last = self._layout.split(self.state)
        self.state = detached(flatten(self._detector.update(detached(speeds), last)))


def wheel_manager(
    scenario: Scenario, size: int, own: FlightParameters | None = None
) -> WheelManager | None:
    """That of a controller with its `own` parameters, or else the drawing's; None if there is none.

    A failure that the drawing itself states is looked for beneath any controller.
    """
    if not (own and own.wheel_faults) and scenario.actuators.failure:
        assumed = {"wheel_faults": wheel_fault_parameters(scenario)}
        own = flight_parameters(scenario).model_copy(update=assumed)
    elif not own and scenario.requirements.wheel_failure:
        own = flight_parameters(scenario)
    return WheelManager(own, size) if own and own.wheel_faults else None
