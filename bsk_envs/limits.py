"""The body torque that a spacecraft can make, and how it is spread over the wheels."""

import numpy as np

from bsk_envs.arrays import Array, Floats, like, namespace, transform
from bsk_envs.scenario.spacecraft import Spacecraft


def allocation_matrix(wheel_axes: Floats) -> Floats:
    """The least motor torques for a body torque, as `torque @ matrix`. They oppose it."""
    return -np.linalg.pinv(wheel_axes).astype(np.float64)


class TorqueLimits:
    """Actions are torques as a fraction of `per_axis`, the most about one axis alone [N·m]."""

    def __init__(self, spacecraft: Spacecraft) -> None:
        self._load: Floats | None = None
        if spacecraft.max_torque is not None:
            self.per_axis = np.array(spacecraft.max_torque)
            return
        load = allocation_matrix(spacecraft.wheel_axes) / spacecraft.wheel_values("max_torque")
        self.per_axis = 1 / np.abs(load).max(axis=1)
        load *= self.per_axis[:, None]
        if np.abs(load).sum(axis=0).max() > 1 + 1e-9:
            self._load = load

    def limit_action(self, action: Array) -> Array:
        """Clip to [-1, 1], then shrink without turning until no skewed wheel is overloaded."""
        xp = namespace(action)
        action = xp.clip(action, -1.0, 1.0)
        if self._load is None:
            return action
        worst = xp.max(xp.abs(transform(action, self._load)), axis=-1, keepdims=True)
        return action / xp.clip(worst, 1.0, None)

    def to_torque(self, action: Array) -> Array:
        """The body torque [N·m] of an action that is within limits."""
        return action * like(self.per_axis, action)

    def limit(self, torque: Array) -> Array:
        """A body torque [N·m] brought within limits."""
        return self.to_torque(self.limit_action(torque / like(self.per_axis, torque)))
