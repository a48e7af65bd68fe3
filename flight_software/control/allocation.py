"""The body torque that the actuators can make, and how it is spread over the wheels."""

import numpy as np

from flight_software.maths.arrays import (
    Array,
    Floats,
    greater,
    largest,
    like,
    namespace,
    sign,
    transform,
)
from flight_software.maths.subroutines import subroutine
from flight_software.parameters import Actuators

ACTION_SIZE = 3
"""An action is a body torque, as a fraction of each axis's limit."""
_MOST_PRIORITY = 0.8
"""The fraction of the torque limit that the priority torque may take, so that some is left."""
_LEAST_SPAN = 0.05
"""Spin axes whose least singular value is under this do not span three axes."""


def spare_wheels(wheel_axes: Floats) -> list[int]:
    """The wheels without any one of which the others still span three axes."""
    others = (np.delete(wheel_axes, k, axis=0) for k in range(len(wheel_axes)))
    return [
        k
        for k, axes in enumerate(others)
        if len(axes) >= 3 and np.linalg.matrix_rank(axes, tol=_LEAST_SPAN) == 3
    ]


def allocation_matrix(wheel_axes: Floats) -> Floats:
    """The least motor torques for a body torque, as `torque @ matrix`. They oppose it."""
    return -np.linalg.pinv(wheel_axes).astype(np.float64)


class Allocation:
    """The minimum-norm motor torques u = -G⁺ L for a body torque L, with the spin axes in G.

    Each matrix is used as `torque @ matrix`. A failed wheel is given no torque.
    """

    def __init__(self, actuators: Actuators, failed_wheel: int | None = None) -> None:
        axes = actuators.wheel_axes.copy()
        if failed_wheel is not None:
            axes[failed_wheel] = 0
        self.motors = allocation_matrix(axes)
        """From a body torque to each motor's torque on its rotor."""
        self.spin_up = self.motors / actuators.wheel_inertia
        """From a body torque to each wheel's acceleration [1/(kg·m²)]."""
        self.filling = self.spin_up / actuators.wheel_max_speed
        """From a body impulse to each wheel's speed, as a fraction of its top speed [1/(N·m·s)]."""
        ideal = actuators.ideal_max_torque
        self.loading = (
            self.motors / actuators.wheel_max_torque if ideal is None else np.diag(1 / ideal)
        )
        """From a body torque to each actuator's fraction of its limit [1/(N·m)]."""
        self.unloading = np.linalg.pinv(self.loading).astype(float)
        """From each actuator's fraction of its limit back to the body torque [N·m]."""

    @subroutine("wheel_torques")
    def wheel_torques(self, torque: Array) -> Array:
        """Each motor's torque on its rotor [N·m], for a torque on the body [N·m]."""
        return transform(torque, self.motors)

    @subroutine("load")
    def load(self, torque: Array) -> Array:
        """The busiest actuator's fraction of its limit, for a body torque [N·m]."""
        return largest(namespace(torque).abs(transform(torque, self.loading)))

    @subroutine("limited")
    def prioritised(self, torque: Array, priority: Array) -> Array:
        """A torque within the limits [N·m]: `priority` first, and as much of the rest as fits."""
        priority = priority / greater(self.load(priority) / _MOST_PRIORITY, 1.0)
        rest = torque - priority
        taken, wanted = transform(priority, self.loading), transform(rest, self.loading)
        overload = largest(namespace(wanted).abs(wanted) / (1 - sign(wanted) * taken))
        return priority + rest / greater(overload, 1.0)


class TorqueLimits:
    """Converts between torques and actions, and brings either within the actuators' limits."""

    def __init__(self, actuators: Actuators) -> None:
        loading, ideal = Allocation(actuators).loading, actuators.ideal_max_torque
        self.per_axis = np.array(1 / np.abs(loading).max(axis=1) if ideal is None else ideal)
        """The most torque about each body axis alone [N·m]."""
        self._loading = loading * self.per_axis[:, None]
        """From an action to each actuator's fraction of its limit."""
        self._is_skewed = bool(np.abs(self._loading).sum(axis=0).max() > 1 + 1e-9)

    @subroutine("limited")
    def limit_action(self, action: Array) -> Array:
        """Clip to [-1, 1], then shrink without turning until no skewed wheel is overloaded."""
        xp = namespace(action)
        action = xp.clip(action, -1.0, 1.0)
        if not self._is_skewed:
            return action
        return action / xp.clip(largest(xp.abs(transform(action, self._loading))), 1.0, None)

    def to_torque(self, action: Array) -> Array:
        """The body torque [N·m] of an action."""
        return action * like(self.per_axis, action)

    def to_action(self, torque: Array) -> Array:
        """The action of a body torque [N·m]."""
        return torque / like(self.per_axis, torque)

    def limit(self, torque: Array) -> Array:
        """A body torque [N·m] brought within limits."""
        return self.to_torque(self.limit_action(self.to_action(torque)))
