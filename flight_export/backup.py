"""The classical law that the safety monitor hands over to."""

import numpy as np

from bsk_envs import attitude
from bsk_envs.arrays import Array, like, namespace, norm
from bsk_envs.scales import Scales
from bsk_envs.scenario.model import Scenario

# A sampled rate loop is stable up to 2.
_LOOP_GAIN = 1.5


class BackupLaw:
    """Asks for a limited rate along the eigenaxis, and damps the body onto that rate.

    The gains need no tuning. They are stable for the lightest inertia that an episode can draw, and
    well damped for a heavy one, so the law is safe rather than quick.
    """

    def __init__(self, scenario: Scenario, top_rate: float) -> None:
        scales, actuators = Scales.of(scenario), scenario.actuators
        latency = scenario.sensors.latency + actuators.latency
        lag = 2 * (latency + actuators.speed_loop_time) + actuators.ramp_time
        damping = _LOOP_GAIN * scales.lightest / (scales.response_time + lag)
        if scenario.randomisation.inertia == "none":
            hub = scenario.spacecraft.inertia_matrix - scenario.spacecraft.moving_inertia
            damping /= max(
                1.0, np.linalg.eigvals(np.linalg.solve(hub, np.diag(scales.lightest))).real.max()
            )
            damping /= 2  # with the inertia known there is no need to go near the limit
        self._damping = damping / scales.torque
        self._approach = float((damping / scales.inertia).min()) / 3
        self._braking = float(scales.acceleration.min()) / 2
        self._top_rate = min(top_rate, 0.5 * float(scales.top_rate.min()))

    def __call__(self, q_BR: Array, omega_BR_B: Array) -> Array:
        """The action for an attitude and a rate error [rad/s], within [-1, 1]."""
        xp, error = namespace(q_BR), attitude.to_rotation_vector(q_BR)
        angle = norm(error)
        # Linear near the goal, and further out no faster than the body can brake from.
        gain = self._approach / xp.sqrt(1 + angle * (self._approach**2 / (2 * self._braking)))
        gain = gain / xp.clip(gain * angle / self._top_rate, 1.0, None)
        action = -like(self._damping, error) * (omega_BR_B + gain * error)
        # Shrunk as a whole, the torque keeps opposing the rate.
        return action / xp.clip(xp.max(xp.abs(action), axis=-1, keepdims=True), 1.0, None)
