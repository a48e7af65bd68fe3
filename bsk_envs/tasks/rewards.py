"""Each paper's reward, and ours. All are paid on the true state after the step."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bsk_envs.arrays import Array, Floats, dot, like, namespace, norm
from bsk_envs.draws import ALL, Rows
from bsk_envs.measurement import Measurement
from bsk_envs.scenario.model import Scenario
from bsk_envs.scenario.spacecraft import Spacecraft

THESIS_EFFORT = 0.5
TUNED_EFFORT = 0.2
"""Too little to slow a slew, and enough to stop chatter at the goal."""
_FINE = 0.03
"""The share of the requirements down to which `reward.precision` charges."""
_COMFORTABLE_RATE = 0.65
"""The share of the rate limit past which our cost rises, well short of the safety monitor."""


def vibration_energy(spacecraft: Spacecraft, modal_state: Array) -> Array:
    """½ Σ (η'² + ωn² η²) [J], one value per episode."""
    weights = np.concatenate([spacecraft.modal_stiffness, np.ones(len(spacecraft.modes))]) / 2
    return (modal_state * modal_state) @ like(weights, modal_state)


class Cost:
    """What our reward charges for a step; differentiable, so it is also the loss of `apg`.

    The logarithm pays the same for each halving of the error, and a smooth step at the requirement
    counts the time spent outside it. A moving reference is paid for down to a hundredth of that.
    """

    def __init__(self, scenario: Scenario) -> None:
        self._scenario = scenario
        self._angle, self._rate = scenario.requirements.angle, scenario.requirements.rate
        if scenario.reference.is_moving:
            self._angle, self._rate = self._angle / 100, self._rate / 2
        usual = TUNED_EFFORT / 8 if scenario.reference.is_rate else TUNED_EFFORT
        self._effort = usual if scenario.reward.effort is None else scenario.reward.effort

    def __call__(self, truth: Measurement, action: Array) -> Array:
        """The cost of each episode's step: 0 at the goal, and about 10 far from it."""
        xp, scenario = namespace(action), self._scenario
        rate = truth.rate_error / self._rate
        if scenario.reference.is_rate:
            cost = xp.sqrt(1 + 100 * rate * rate) / 60 - 1 / 60
        else:
            angle = truth.angle_error / self._angle
            miss = angle * angle + rate * rate
            cost = xp.log1p(angle * angle + 0.1 * rate * rate) / 2 + 3 * miss / (2 + miss)
            if scenario.reward.precision:
                cost = cost + scenario.reward.precision * xp.log1p(_FINE**-2 * miss) / 2
        if limit := scenario.task.rate_limit:
            excess = norm(truth.omega_BN_B)[:, 0] / limit - _COMFORTABLE_RATE
            cost = cost + 50 * excess * (excess + xp.abs(excess))
        if self._effort:
            cost = cost + self._effort * xp.sqrt(dot(action, action)[:, 0] + 1e-4)
        if scenario.reward.vibration:
            energy = vibration_energy(scenario.spacecraft, truth.modal_state)
            cost = cost + scenario.reward.vibration * xp.log1p(energy)
        return cost


@dataclass
class Outcome:
    """A step's reward and whether it broke the rate limit, one value per episode."""

    reward: Floats
    base_reward: Floats
    terminated: NDArray[np.bool_]


class Referee:
    """Pays a scenario's reward over a batch of episodes, and ends those that spin too fast."""

    def __init__(self, scenario: Scenario, size: int) -> None:
        self._scenario, self._table = scenario, scenario.reward
        self._cost = Cost(scenario)
        self._last_error, self._last_change = np.zeros((2, size))
        self._pay = {
            "slew": self._slew,
            "slew-post-training": self._slew,
            "post-capture": self._post_capture,
            "tracking": self._tracking,
            "rate": self._rate,
            "tuned": self._tuned,
        }[self._table.name]

    def reset(self, truth: Measurement, rows: Rows = ALL) -> None:
        """Start the episodes in `rows`, whose first states are `truth`."""
        self._last_error[rows] = _unwrapped_angle(truth)
        self._last_change[rows] = 0

    def __call__(self, truth: Measurement, action: Floats) -> Outcome:
        """Judge the step that `action` led to."""
        limit = self._scenario.task.rate_limit or np.inf
        terminated = dot(truth.omega_BN_B, truth.omega_BN_B)[:, 0] >= limit**2
        angle = _unwrapped_angle(truth)
        base = np.exp(-angle / (0.14 * 2 * np.pi))
        reward = self._pay(truth, action, angle, terminated)
        if self._table.vibration and self._table.name != "tuned":
            energy = vibration_energy(self._scenario.spacecraft, truth.modal_state)
            reward = reward - self._table.vibration * np.log1p(energy)
        self._last_error = angle
        return Outcome(reward, base, terminated)

    def _slew(self, truth: Measurement, _: Floats, angle: Floats, __: np.ndarray) -> Floats:
        error, last = 1 - np.abs(np.cos(angle / 2)), 1 - np.abs(np.cos(self._last_error / 2))
        change, rate = error - last, truth.rate_error / self._scenario.task.rate_scale
        on_target = 1 / (rate + 0.01) + (9 if self._table.name == "slew" else -91)
        closeness = np.exp(-error / 0.14)
        receding = np.where(change < self._last_change, 0.1 * np.exp(-change / 0.14), closeness - 1)
        self._last_change = change
        return np.where(error < 3.8e-5, on_target, np.where(change < 0, closeness, receding)) - rate

    def _post_capture(
        self, _: Measurement, action: Floats, angle: Floats, terminated: np.ndarray
    ) -> Floats:
        table = self._table
        effort = THESIS_EFFORT if table.effort is None else table.effort
        reward = np.exp(-angle / (0.14 * 2 * np.pi)) + 9 * (angle <= table.bonus_angle)
        reward -= effort * np.sqrt(dot(action, action)[:, 0] / 3)
        # The thesis takes φ from acos, which cannot see growth below about 1e-8 rad.
        reward -= table.progress * (np.cos(angle / 2) < np.cos(self._last_error / 2))
        return np.where(terminated, -25.0, reward)

    def _tracking(
        self, _: Measurement, __: Floats, angle: Floats, terminated: np.ndarray
    ) -> Floats:
        before, after = (np.maximum(_short_way(each), 1e-6) for each in (self._last_error, angle))
        return np.log2(before / after) - terminated

    def _rate(self, truth: Measurement, _: Floats, __: Floats, ___: np.ndarray) -> Floats:
        return -np.abs(truth.omega_BR_B).sum(axis=1) * self._scenario.timing.control_period

    def _tuned(self, truth: Measurement, action: Floats, _: Floats, ended: np.ndarray) -> Floats:
        # Far from the goal the logarithm is flat; the angle itself keeps a slope there. Ending an
        # episode must cost more than flying on.
        return -(self._cost(truth, action) / 2 + truth.angle_error) / 4 - 100 * ended


def _unwrapped_angle(truth: Measurement) -> Floats:
    """The angle in [0, 2π] of the error quaternion as it has come, without a change of sign."""
    return np.where(truth.q_BR[:, 0] < 0, 2 * np.pi - truth.angle_error, truth.angle_error)


def _short_way(angle: Floats) -> Floats:
    return np.minimum(angle, 2 * np.pi - angle)
