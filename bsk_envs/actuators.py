"""From a commanded body torque to the torques that act: perturbations and the wheels' drives."""

import numpy as np
from numpy.typing import NDArray

from bsk_envs import attitude
from bsk_envs.arrays import Array, Floats, as_numpy, like, namespace
from bsk_envs.draws import Draws, Rows
from bsk_envs.dynamics.interface import Span
from bsk_envs.envelope import active_sizes, episode_share
from bsk_envs.limits import TorqueLimits
from bsk_envs.orbit import Orbit
from bsk_envs.perturbations import disturbance_shape, effect_strength, episode_size, random_turn
from bsk_envs.scenario.model import Scenario


class TorqueErrors:
    """The three torque perturbations, and the outside torques that both back ends share."""

    def __init__(self, scenario: Scenario, size: int) -> None:
        self._scenario = scenario
        self._limit = TorqueLimits(scenario.spacecraft).per_axis
        active = set(scenario.perturbations.active)
        self._is_distorted = bool(active & {"torque-misalignment", "torque-scale"})
        self._is_noisy = "torque-noise" in active
        self._is_disturbed = "disturbance" in active
        self._slow_torque = scenario.environment.slow_torque
        self._slow_frequency = Orbit(scenario.environment).mean_motion
        self._steady_size, self._steady = active_sizes(scenario)["disturbance"], np.zeros((size, 3))
        self._distortion = np.zeros((size, 3, 3))
        self._noise, self._disturbance, self._slow_size, self._slow_phase = np.zeros((4, size, 3))

    def reset(self, rows: Rows, draws: Draws) -> None:
        """Draw the errors of new episodes."""
        scenario = self._scenario
        if self._is_distorted:
            turn = attitude.flat_dcm(random_turn(scenario, "torque-misalignment", draws))
            error = episode_size(scenario, "torque-scale", draws) * draws.normal("torque-scale", 3)
            self._distortion[rows] = turn.reshape(-1, 3, 3) * (1 + error[:, :, None])
        if self._is_noisy:
            self._noise[rows] = self._limit * episode_size(scenario, "torque-noise", draws)
        if self._is_disturbed:
            self._disturbance[rows] = self._limit * episode_size(scenario, "disturbance", draws)
        if self._steady_size:
            size = self._steady_size * episode_share(scenario, "disturbance", draws)
            self._steady[rows] = size * draws.direction("steady torque", 3)
        if self._slow_torque:
            self._slow_size[rows] = self._slow_torque * effect_strength(scenario, "slow", draws)
            self._slow_phase[rows] = 2 * np.pi * draws.uniform("slow torque", 3)

    def distort(self, torque: Array, draws: Draws, steps: NDArray[np.int64]) -> Array:
        """The body torque [N·m] that the actuators are really asked for."""
        if self._is_distorted:
            torque = (torque[:, None, :] @ like(self._distortion, torque))[:, 0]
        if self._is_noisy:
            torque = torque + like(self._noise * draws.normal("torque-noise", 3, steps), torque)
        return torque

    def outside(self, t: Floats, omega_BN_B: Array) -> Floats:
        """The mean outside torque [N·m] in body axes over the control period that starts at `t`."""
        torque = self._steady.copy()
        if self._is_disturbed:
            period = self._scenario.timing.control_period
            torque += self._disturbance * disturbance_shape(t, as_numpy(omega_BN_B), period)
        if self._slow_torque:
            torque += self._slow_size * np.sin(self._slow_frequency * t[:, None] + self._slow_phase)
        return torque


class WheelDrives:
    """The wheels' electronics: a torque ramp, and a proportional loop for speed commands."""

    def __init__(self, scenario: Scenario, size: int) -> None:
        self._table = scenario.actuators
        self._inertia, self._max_torque, self._max_speed = map(
            scenario.spacecraft.wheel_values, ("inertia", "max_torque", "max_speed")
        )
        # A loop sampled once a period rings if it is faster than that, or than the ramp.
        self._loop_time = max(
            self._table.speed_loop_time or self._table.ramp_time / 2, scenario.timing.control_period
        )
        self._torque: Array = np.zeros((size, len(self._inertia)))
        self._set_speed: Array = np.zeros((size, len(self._inertia)))
        failure = self._table.failure
        self._fails = np.arange(len(self._inertia)) == (failure.wheel if failure else -1)

    def reset(self, rows: Rows, wheel_speeds: Floats) -> None:
        """Start idle, holding the given speeds [rad/s]."""
        self._torque, self._set_speed = as_numpy(self._torque), as_numpy(self._set_speed)
        self._torque[rows] = 0
        self._set_speed[rows] = wheel_speeds

    def respond(
        self, wanted: Array, wheel_speeds: Array, failed: NDArray[np.bool_], duration: Span
    ) -> Array:
        """The mean motor torques [N·m] over the next `duration` s."""
        duration = duration[:, None] if isinstance(duration, np.ndarray) else duration
        if self._table.command == "speed":
            inertia = like(self._inertia, wanted)
            set_speed = like(self._set_speed, wanted) + wanted * like(duration, wanted) / inertia
            self._set_speed = _clip(set_speed, self._max_speed)
            wanted = inertia * (self._set_speed - wheel_speeds) / self._loop_time
        if self._table.ramp_time:
            wanted = self._ramp(_clip(wanted, self._max_torque), duration)
        if self._table.failure and failed.any():
            wanted = wanted * like(~(failed[:, None] & self._fails), wanted)
        return wanted

    def _ramp(self, wanted: Array, duration: Span) -> Array:
        reach = self._max_torque * duration / self._table.ramp_time
        before = like(self._torque, wanted)
        change = _clip(wanted - before, reach)
        self._torque = before + change
        ramping = namespace(change).abs(change) / like(np.maximum(reach, 1e-30), change)
        return self._torque - change * ramping / 2


def _clip(values: Array, bound: Floats) -> Array:
    return namespace(values).clip(values, like(-bound, values), like(bound, values))
