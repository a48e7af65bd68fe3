"""TD7's networks: two encoders, the actor and the twin critic."""

import torch
from torch import Tensor, nn


def avg_l1_norm(features: Tensor) -> Tensor:
    """Scale each vector to a mean magnitude of one, so an embedding cannot grow or collapse."""
    return features / features.abs().mean(dim=-1, keepdim=True).clamp(min=1e-8)


class JoinedLinear(nn.Linear):
    """A linear layer over several batches laid side by side.

    Concatenating them first would make autograd compute an input gradient for every part,
    though the frozen embeddings need none.
    """

    def forward(self, *parts: Tensor) -> Tensor:
        weights = self.weight.split([part.shape[1] for part in parts], dim=1)
        total: Tensor = self.bias
        for part, weight in zip(parts, weights, strict=True):
            total = torch.addmm(total, part, weight.T)
        return total


def _last_two_layers(width: int, output_size: int, activation: type[nn.Module]) -> nn.Sequential:
    return nn.Sequential(
        activation(), nn.Linear(width, width), activation(), nn.Linear(width, output_size)
    )


class StateEncoder(nn.Module):
    """Maps an observation to the state embedding, zs in the paper."""

    def __init__(self, observation_size: int, width: int, activation: type[nn.Module]) -> None:
        super().__init__()
        self.first = nn.Linear(observation_size, width)
        self.rest = _last_two_layers(width, width, activation)

    def forward(self, observation: Tensor) -> Tensor:
        return avg_l1_norm(self.rest(self.first(observation)))


class StateActionEncoder(nn.Module):
    """Predicts the next state's embedding; the prediction is zsa in the paper."""

    def __init__(self, action_size: int, width: int, activation: type[nn.Module]) -> None:
        super().__init__()
        self.first = JoinedLinear(width + action_size, width)
        self.rest = _last_two_layers(width, width, activation)

    def forward(self, zs: Tensor, action: Tensor) -> Tensor:
        return self.rest(self.first(zs, action))


class ActorHead(nn.Module):
    """Chooses an action in [-1, 1] from an observation and its embedding."""

    def __init__(
        self, observation_size: int, action_size: int, width: int, activation: type[nn.Module]
    ) -> None:
        super().__init__()
        self.projection = nn.Linear(observation_size, width)
        self.first = nn.Linear(2 * width, width)
        self.rest = _last_two_layers(width, action_size, activation)

    def forward(self, observation: Tensor, zs: Tensor) -> Tensor:
        features = torch.cat([avg_l1_norm(self.projection(observation)), zs], dim=-1)
        return torch.tanh(self.rest(self.first(features)))


class Td7Actor(nn.Module):
    """Everything needed to act: a head, and the state encoder whose embedding it reads."""

    def __init__(
        self,
        observation_size: int,
        action_size: int,
        width: int,
        activation: type[nn.Module] = nn.ELU,
    ) -> None:
        super().__init__()
        self.encoder = StateEncoder(observation_size, width, activation)
        self.head = ActorHead(observation_size, action_size, width, activation)

    def forward(self, observation: Tensor) -> Tensor:
        return self.head(observation, self.encoder(observation))


class Critic(nn.Module):
    """Estimates a value from an observation joined to an action, and both embeddings."""

    def __init__(self, input_size: int, width: int, activation: type[nn.Module]) -> None:
        super().__init__()
        self.projection = nn.Linear(input_size, width)
        self.first = JoinedLinear(3 * width, width)
        self.rest = _last_two_layers(width, 1, activation)

    def forward(self, observation_action: Tensor, zsa: Tensor, zs: Tensor) -> Tensor:
        return self.rest(self.first(avg_l1_norm(self.projection(observation_action)), zsa, zs))


class TwinCritic(nn.Module):
    """Two independent critics; their values come back shaped (batch, 2)."""

    def __init__(
        self, observation_size: int, action_size: int, width: int, activation: type[nn.Module]
    ) -> None:
        super().__init__()
        self.twins = nn.ModuleList(
            Critic(observation_size + action_size, width, activation) for _ in range(2)
        )

    def forward(self, observation: Tensor, action: Tensor, zsa: Tensor, zs: Tensor) -> Tensor:
        observation_action = torch.cat([observation, action], dim=1)
        return torch.cat([twin(observation_action, zsa, zs) for twin in self.twins], dim=1)
