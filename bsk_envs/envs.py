"""Gymnasium's two faces of a batched task."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from bsk_envs.scenario.limits import ACTION_SIZE
from bsk_envs.scenario.loading import ScenarioLike, load_scenario
from bsk_envs.scenario.tables import Overrides
from bsk_envs.support.errors import InputError
from bsk_envs.tasks.batch import OBSERVATION_BOUND, BatchedTask
from bsk_envs.tasks.own import Function, with_own
from bsk_envs.world.measurement import fuse


def spaces_of(task: BatchedTask) -> tuple[gym.spaces.Box, gym.spaces.Box]:
    """The observation and action spaces of one episode."""
    return (
        gym.spaces.Box(-OBSERVATION_BOUND, OBSERVATION_BOUND, (task.observer.size,), np.float32),
        gym.spaces.Box(-1.0, 1.0, (ACTION_SIZE,), np.float32),
    )


def _begin(task: BatchedTask, seed: int | None, is_first: bool, rng: np.random.Generator) -> Any:
    if seed is not None or is_first:
        task.seed, task.next_episode = int(rng.integers(2**63)) if seed is None else seed, 0
    return task.reset()


class AttitudeEnv(gym.Env):
    """One spacecraft. After `reset(seed=s)` its episodes are those of `compare --seed s`."""

    def __init__(
        self,
        scenario: ScenarioLike = "innocube",
        backend: str = "basilisk",
        overrides: Overrides = (),
        render_mode: None = None,
        costs: Sequence[Function] = (),
        observations: Sequence[Function] = (),
    ) -> None:
        self.scenario = with_own(load_scenario(scenario, overrides), costs, observations)
        self.task = BatchedTask(self.scenario, 1, backend)
        self.observation_space, self.action_space = spaces_of(self.task)
        self._errors = fuse(lambda m: [m.angle_error, m.rate_error], self.scenario.spacecraft)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start the next episode, or the first of `seed`."""
        super().reset(seed=seed)
        observation = _begin(self.task, seed, not self.task.next_episode, self.np_random)
        return observation[0], {"inertia": self.task.world.inertia[0].copy()}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        """Apply a torque, as a fraction of each axis's limit, for one control period."""
        step = self.task.step(np.asarray(action)[None])
        angle, rate = self._errors.on(*step.truth.arrays())
        info = {"angle_error": angle.item(), "rate_error": rate.item()}
        ended = bool(step.terminated[0]), bool(step.truncated[0])
        return step.observation[0], float(step.reward[0]), *ended, info


class AttitudeVectorEnv(VectorEnv):
    """Many spacecraft, stepped together with no Python loop over them on the twin."""

    metadata: dict[str, Any] = {"autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = "innocube",
        backend: str = "twin",
        overrides: Overrides = (),
        render_mode: None = None,
        costs: Sequence[Function] = (),
        observations: Sequence[Function] = (),
    ) -> None:
        self.scenario = with_own(load_scenario(scenario, overrides), costs, observations)
        self.num_envs = num_envs
        self.task = BatchedTask(self.scenario, num_envs, backend)
        self.single_observation_space, self.single_action_space = spaces_of(self.task)
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._ended = np.zeros(0, np.intp)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """Start the next episodes, or the first of `seed`."""
        if not isinstance(seed, int | np.integer | None):
            raise InputError("give one integer seed; it fixes the episodes of every env.")
        super().reset(seed=seed)
        self._ended = np.zeros(0, np.intp)
        return _begin(self.task, seed, not self.task.next_episode, self.np_random), {}

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """Step every env. One that ended on the last call restarts, and its action is ignored."""
        if not self.task.next_episode:
            raise gym.error.ResetNeeded("call reset() before step().")
        step, rows = self.task.step(actions), self._ended
        if len(rows):
            step.observation[rows] = self.task.reset(rows)
            step.reward[rows] = step.terminated[rows] = step.truncated[rows] = 0
        self._ended = np.flatnonzero(step.terminated | step.truncated)
        return step.observation, step.reward, step.terminated, step.truncated, {}
