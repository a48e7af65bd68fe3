"""Replay that draws each transition in proportion to its priority."""

from typing import Any

import numpy as np
import torch
from stable_baselines3.common.buffers import ReplayBuffer
from stable_baselines3.common.type_aliases import ReplayBufferSamples
from stable_baselines3.common.vec_env import VecNormalize

# A draw scans the sums of all blocks and one block per sample. With a million entries and a
# batch of 256, this size makes the two scans equally long.
BLOCK_SIZE = 64
MIN_PRIORITY = 1.0


class PrioritisedReplayBuffer(ReplayBuffer):
    """A replay buffer whose new transitions enter with the highest priority it holds.

    A transition's index is its place in the flattened `priorities`, which is shaped
    (buffer_size, n_envs). Call `rebuild` after writing to that array directly.
    """

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        if self.optimize_memory_usage:
            raise ValueError("Prioritised replay does not support optimize_memory_usage")
        self.priorities = np.zeros((self.buffer_size, self.n_envs), dtype=np.float32)
        self.rebuild()

    def rebuild(self) -> None:
        """Derive the sampling tables from `priorities`, `pos` and `full`."""
        self.priorities[self.size() :] = 0.0
        padding = -self.priorities.size % BLOCK_SIZE
        # Float32 sums over a million entries would round small priorities away.
        padded = np.pad(self.priorities.ravel().astype(np.float64), (0, padding))
        self._blocks = padded.reshape(-1, BLOCK_SIZE)
        self._block_sums = self._blocks.sum(axis=1)
        self._block_maxima = self._blocks.max(axis=1)

    def reset(self) -> None:
        super().reset()
        self.rebuild()

    def add(self, *args: Any, **kwargs: Any) -> None:
        indices = self.pos * self.n_envs + np.arange(self.n_envs)
        super().add(*args, **kwargs)
        self.set_priorities(indices, max(self._block_maxima.max(), MIN_PRIORITY))

    def set_priorities(self, indices: np.ndarray, priorities: np.ndarray | float) -> None:
        self.priorities.flat[indices] = priorities
        self._blocks.flat[indices] = self.priorities.flat[indices]
        # Summing afresh, not by differences, cannot drift from what `rebuild` would give.
        touched = np.unique(indices // BLOCK_SIZE)
        blocks = self._blocks[touched]
        self._block_sums[touched] = blocks.sum(axis=1)
        self._block_maxima[touched] = blocks.max(axis=1)

    def draw_indices(self, batch_size: int) -> np.ndarray:
        """Draw with replacement: a block by its sum, then an entry of it by its priority."""
        if self.size() == 0:
            raise ValueError("Cannot draw from an empty replay buffer")
        # The global generator is the one Stable-Baselines3 seeds. Fractions in (0, 1] never
        # land on an empty entry.
        across, within = 1.0 - np.random.random((2, batch_size))  # noqa: NPY002
        block_ends = self._block_sums.cumsum()
        blocks = np.searchsorted(block_ends, across * block_ends[-1])
        entry_ends = self._blocks[blocks].cumsum(axis=1)
        entries = (entry_ends < within[:, None] * entry_ends[:, -1:]).sum(axis=1)
        return blocks * BLOCK_SIZE + entries

    def gather(self, indices: np.ndarray, env: VecNormalize | None = None) -> ReplayBufferSamples:
        """Fetch transitions as float32 tensors; one cut off by a time limit is not done."""
        where = np.divmod(indices, self.n_envs)

        def tensor(array: Any) -> torch.Tensor:
            return torch.as_tensor(array, dtype=torch.float32, device=self.device)

        return ReplayBufferSamples(
            observations=tensor(self._normalize_obs(self.observations[where], env)),
            actions=tensor(self.actions[where]),
            next_observations=tensor(self._normalize_obs(self.next_observations[where], env)),
            dones=tensor(self.dones[where] * (1.0 - self.timeouts[where]))[:, None],
            rewards=tensor(self._normalize_reward(self.rewards[where], env))[:, None],
        )

    def sample(self, batch_size: int, env: VecNormalize | None = None) -> ReplayBufferSamples:
        return self.gather(self.draw_indices(batch_size), env)
