"""Every generation of TD7's networks, and their optimisers, as one Stable-Baselines3 policy."""

from copy import deepcopy
from typing import Any, TypeVar

import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import PyTorchObs, Schedule
from torch import Tensor, nn

from agents.policies.td7_networks import StateActionEncoder, Td7Actor, TwinCritic

Network = TypeVar("Network", bound=nn.Module)


def _frozen_copy(network: Network) -> Network:
    return deepcopy(network).requires_grad_(False)


class Td7Policy(BasePolicy):
    """Holds the encoders in three generations, each one replacement older than the last.

    generation   state encoder          state-action encoder          read by
    learning     state_encoder          state_action_encoder          its own loss
    frozen       actor.encoder          frozen_state_action_encoder   actor and critic
    target       target_actor.encoder   target_state_action_encoder   the value target
    """

    def __init__(
        self,
        observation_space: spaces.Space,
        action_space: spaces.Box,
        lr_schedule: Schedule,
        width: int = 256,
        activation_fn: type[nn.Module] = nn.ELU,
        use_checkpoints: bool = True,
    ) -> None:
        super().__init__(observation_space, action_space, squash_output=True)
        if not isinstance(observation_space, spaces.Box) or len(observation_space.shape) != 1:
            raise ValueError(f"TD7 needs a flat Box of observations, not {observation_space}")
        observation_size, action_size = observation_space.shape[0], spaces.flatdim(action_space)
        self.width = width
        self.activation_fn = activation_fn

        self.actor = Td7Actor(observation_size, action_size, width, activation_fn)
        self.critic = TwinCritic(observation_size, action_size, width, activation_fn)
        self.state_encoder = deepcopy(self.actor.encoder)
        self.state_action_encoder = StateActionEncoder(action_size, width, activation_fn)

        self.actor.encoder.requires_grad_(False)
        self.frozen_state_action_encoder = _frozen_copy(self.state_action_encoder)
        self.target_state_action_encoder = _frozen_copy(self.state_action_encoder)
        self.target_actor = _frozen_copy(self.actor)
        self.target_critic = _frozen_copy(self.critic)
        self.checkpoint = _frozen_copy(self.actor) if use_checkpoints else None

        def adam(*networks: nn.Module) -> torch.optim.Adam:
            parameters = [parameter for network in networks for parameter in network.parameters()]
            return torch.optim.Adam(parameters, lr=lr_schedule(1.0), fused=True)

        self.encoder_optimizer = adam(self.state_encoder, self.state_action_encoder)
        self.critic_optimizer = adam(self.critic)
        self.actor_optimizer = adam(self.actor.head)

    @property
    def deployed(self) -> Td7Actor:
        """The actor to fly: the checkpoint if one is kept, else the current actor."""
        return self.actor if self.checkpoint is None else self.checkpoint

    def take_checkpoint(self) -> None:
        """Keep the current actor, together with the frozen encoder it depends on."""
        assert self.checkpoint is not None
        self.checkpoint.load_state_dict(self.actor.state_dict())

    def replace_targets(self) -> None:
        """Age every generation by one, oldest first so that none is overwritten unread."""
        for older, newer in (
            (self.target_critic, self.critic),
            (self.target_actor, self.actor),
            (self.target_state_action_encoder, self.frozen_state_action_encoder),
            (self.actor.encoder, self.state_encoder),
            (self.frozen_state_action_encoder, self.state_action_encoder),
        ):
            older.load_state_dict(newer.state_dict())

    def forward(self, observation: Tensor) -> Tensor:
        return self.deployed(observation.float())

    def _predict(self, observation: PyTorchObs, deterministic: bool = False) -> Tensor:
        return self(observation)

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return {
            "observation_space": self.observation_space,
            "action_space": self.action_space,
            "lr_schedule": self._dummy_schedule,
            "width": self.width,
            "activation_fn": self.activation_fn,
            "use_checkpoints": self.checkpoint is not None,
        }
