"""Decides whether the current actor deserves to become the checkpoint."""

import math
from collections.abc import Mapping

import numpy as np

_SCALARS = ("episodes_required", "episodes", "steps", "worst_return", "record")


class Assessment:
    """Compares a fixed actor's worst return with `record`, the checkpoint's worst return.

    Finished episodes of all environments are pooled, but only those the actor flew from their
    first step: one that was under way when the actor changed says little about either version.
    """

    def __init__(self, n_envs: int) -> None:
        self.episodes_required = 1
        self.record = -math.inf
        self.episodes = 0
        self.steps = 0
        self.worst_return = math.inf
        self.start_episodes(n_envs)

    @property
    def failed(self) -> bool:
        return self.worst_return < self.record

    @property
    def passed(self) -> bool:
        return not self.failed and self.episodes >= self.episodes_required

    def start_episodes(self, n_envs: int) -> None:
        """Forget the episodes under way, because the environments were reset."""
        self._returns = np.zeros(n_envs)
        self._eligible = np.ones(n_envs, dtype=bool)
        self._under_way = np.zeros(n_envs, dtype=bool)

    def observe(self, rewards: np.ndarray, dones: np.ndarray, *, warming_up: bool = False) -> None:
        """Take in one step of every environment. Warm-up steps are not the actor's."""
        if warming_up:
            self._eligible[:] = False
        else:
            self.steps += len(rewards)
        self._returns += rewards
        for episode_return in self._returns[dones & self._eligible]:
            self.episodes += 1
            self.worst_return = min(self.worst_return, float(episode_return))
        self._returns[dones] = 0.0
        self._eligible[dones] = True
        self._under_way = ~dones

    def conclude(self) -> int:
        """Close this assessment, open the next, and return the number of steps collected."""
        if self.passed:
            self.record = self.worst_return
        steps = self.steps
        self.episodes, self.steps, self.worst_return = 0, 0, math.inf
        self._eligible = ~self._under_way
        return steps

    def lengthen(self, episodes_required: int, reset_weight: float) -> None:
        """Ask for more episodes, and rescale a record that one lucky episode may have set."""
        self.episodes_required = episodes_required
        if math.isfinite(self.record):
            self.record *= reset_weight

    def counters(self) -> dict[str, float]:
        counters = {f"assessment_{name}": float(getattr(self, name)) for name in _SCALARS}
        for name, values in self._per_env().items():
            counters |= {f"assessment_{name}_{env}": float(x) for env, x in enumerate(values)}
        return counters

    def restore_counters(self, counters: Mapping[str, float]) -> None:
        for name in _SCALARS:
            kind = type(getattr(self, name))
            setattr(self, name, kind(counters[f"assessment_{name}"]))
        for name, values in self._per_env().items():
            values[:] = [counters[f"assessment_{name}_{env}"] for env in range(len(values))]

    def _per_env(self) -> dict[str, np.ndarray]:
        return {"return": self._returns, "eligible": self._eligible, "under_way": self._under_way}
