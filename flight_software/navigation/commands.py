"""The torque that acts on the body, from the commands that were sent."""

from typing import NamedTuple

from flight_software.control.allocation import Allocation
from flight_software.maths.arrays import Array, below, join, namespace, within
from flight_software.maths.layout import Layout
from flight_software.maths.subroutines import subroutine
from flight_software.parameters import FlightParameters


class CommandState(NamedTuple):
    """The commands that may not have acted yet."""

    torques: Array
    """The mean torque that the drives make of each command, newest first [N·m]."""
    ramp_level: Array
    """The torque that ramping drives reach by the end of the newest command [N·m]."""


class CommandHistory:
    """A model of the drives' ramp and of the loop's delay.

    A drive moves towards its command at the torque limit per ramp time. With a delay d, the mean
    torque over the last period mixes the commands u₀ (the newest), u₁, … linearly:

        u = u₀ + Σ clip(d/T - k, 0, 1) (uₖ₊₁ - uₖ)
    """

    def __init__(self, parameters: FlightParameters) -> None:
        self._p, self._allocation = parameters, Allocation(parameters.actuators)
        self._count = parameters.navigation.pending_commands
        has_ramp = bool(parameters.actuators.ramp_time)
        self.layout = Layout(CommandState, torques=3 * self._count, ramp_level=3 * has_ramp)

    def push(
        self, torque: Array, state: CommandState, wheel_health: Array = None
    ) -> tuple[Array, CommandState]:
        """The commands that may have acted last period, newest first, and the next state."""
        level = state.ramp_level
        if self._p.actuators.ramp_time:
            torque, level = self._ramp(torque, level, wheel_health)
        history = join(torque, state.torques)
        return history, CommandState(history[:, :-3], level)

    @subroutine("torque", "by_delay")
    def mean_torque(self, history: Array, delay: Array) -> tuple[Array, Array]:
        """The mean torque of the last period [N·m], and its derivative by the delay [N·m/s]."""
        period = self._p.period
        torque, by_delay = history[:, :3], 0 * history[:, :3]
        for age in range(self._count):
            step = history[:, 3 * age + 3 : 3 * age + 6] - history[:, 3 * age : 3 * age + 3]
            late = delay / period - age
            torque = torque + within(late, 0.0, 1.0) * step
            by_delay = by_delay + (below(late, 1.0) - below(late, 0.0)) * step / period
        return torque, by_delay

    @subroutine("mean", "next_level")
    def _ramp(self, command: Array, level: Array, wheel_health: Array) -> tuple[Array, Array]:
        """The mean torque that ramping drives make of a command, and the one they end on [N·m]."""
        allocation, reach = self._allocation, self._p.period / self._p.actuators.ramp_time
        change = within(allocation.fractions(command - level, wheel_health), -reach, reach)
        level = level + allocation.body_torque(change, wheel_health)
        lost = change * namespace(change).abs(change) / (2 * reach)
        return level - allocation.body_torque(lost, wheel_health), level
