"""A learned controller: observation, network, clipping and scaling as one function."""

import numpy as np
import torch

from agents.actors import Actor
from bsk_envs.arrays import Array, join
from bsk_envs.limits import TorqueLimits
from bsk_envs.measurement import Measurement
from bsk_envs.scenario.model import Scenario
from bsk_envs.tasks.memory import unpack
from bsk_envs.tasks.observations import Observer


class Policy:
    """Fits `Controller`. With NumPy arrays it flies; with tensors it is traced."""

    def __init__(
        self, scenario: Scenario, actor: Actor, origin: dict[str, str] | None = None
    ) -> None:
        self.scenario, self.actor = scenario, actor
        self.origin = origin or {}
        """How it was made: its algorithm, steps and command."""
        self.observer = Observer(scenario)
        self._limits = TorqueLimits(scenario.spacecraft)
        self._widths = (3, self.observer.state_size, actor.memory_size)
        self.state_size = sum(self._widths)

    def __call__(self, m: Measurement, state: Array) -> tuple[Array, Array]:
        action, observer_state, memory = unpack(state, *self._widths)
        observe = self.observer.quickly if isinstance(state, np.ndarray) else self.observer
        observation, observer_state = observe(m, action, observer_state)
        action, memory = self._act(observation, memory)
        action = self._limits.limit_action(action)
        return self._limits.to_torque(action), join(action, observer_state, memory)

    def _act(self, observation: Array, memory: Array) -> tuple[Array, Array]:
        if not isinstance(observation, np.ndarray):
            return self.actor(observation, memory)
        with torch.inference_mode():
            outputs = self.actor(
                *(torch.from_numpy(x.astype(np.float32)) for x in (observation, memory))
            )
        action, memory = (output.numpy().astype(np.float64) for output in outputs)
        return action, memory
