"""Policy networks, described by plain data so that they load without their learner or pickle."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Literal

import torch
from pydantic import Field
from torch import Tensor, nn

from agents.policies.td7_networks import Td7Actor
from bsk_envs.scenario.tables import Table

Activation = Literal["tanh", "relu", "leaky-relu", "elu", "silu", "sigmoid"]
ACTIVATIONS: dict[str, type[nn.Module]] = {
    "tanh": nn.Tanh,
    "relu": nn.ReLU,
    "leaky-relu": nn.LeakyReLU,
    "elu": nn.ELU,
    "silu": nn.SiLU,
    "sigmoid": nn.Sigmoid,
}
Width = Annotated[int, Field(gt=0, le=4096, strict=True)]
Hidden = Annotated[tuple[Width, ...], Field(min_length=1, max_length=8)]


class ActorSpec(Table):
    """The shape of an actor."""

    inputs: Width
    hidden: Hidden
    activation: Activation
    output: Literal["linear", "tanh", "td7"] = "linear"
    reach: float = 1.0
    """The range of a tanh output, before clipping."""
    lstm: Width | None = None
    errors: int = 0
    """If set, the action is zero whenever this many leading inputs are: no steady error."""


class Actor(nn.Module):
    """Maps an observation and a recurrent memory to an action and the next memory."""

    def __init__(self, spec: ActorSpec) -> None:
        super().__init__()
        self.spec = spec
        self.memory_size = 2 * (spec.lstm or 0)
        activation = ACTIVATIONS[spec.activation]
        if spec.lstm:
            self.lstm = nn.LSTMCell(spec.inputs, spec.lstm)
        self.context_mask: Tensor
        mask = (torch.arange(spec.inputs) >= spec.errors).float()
        self.register_buffer("context_mask", mask, persistent=False)
        self._constant: Tensor | None = None
        self.network: nn.Module
        if spec.output == "td7":
            self.network = Td7Actor(spec.inputs, 3, spec.hidden[0], activation)
            return
        widths = (spec.lstm or spec.inputs, *spec.hidden)
        layers: list[nn.Module] = []
        for before, after in zip(widths, spec.hidden, strict=False):
            layers += [nn.Linear(before, after), activation()]
        self.network = nn.Sequential(*layers, nn.Linear(widths[-1], 3))

    def forward(self, observation: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
        """The action, not yet clipped to [-1, 1], and the next memory."""
        spec = self.spec
        if spec.lstm:
            state = (memory[:, : spec.lstm], memory[:, spec.lstm :])
            observation, cell = self.lstm(observation, state)
            memory = torch.cat([observation, cell], dim=1)
        action = self.network(observation)
        if spec.errors:
            action = action - self._output_at_goal(observation)
        return (spec.reach * torch.tanh(action) if spec.output == "tanh" else action), memory

    def _output_at_goal(self, observation: Tensor) -> Tensor:
        if self.spec.errors < self.spec.inputs:
            return self.network(observation * self.context_mask)
        return self.network(self.context_mask[None]) if self._constant is None else self._constant

    @contextmanager
    def unchanging(self) -> Iterator[None]:
        """While the weights stand still, work out once what does not depend on the input."""
        self._constant = self.network(self.context_mask[None])
        try:
            yield
        finally:
            self._constant = None

    def silence(self) -> None:
        """Make the output zero, which leaves a guided policy as good as its law."""
        for parameter in list(self.network.parameters())[-2:]:
            nn.init.zeros_(parameter)

    def copy_weights(self, *sources: nn.Module) -> "Actor":
        """Take the tensors of `sources`, in order, as this actor's own."""
        tensors = [tensor for source in sources for tensor in source.state_dict().values()]
        self.load_state_dict(dict(zip(self.state_dict(), tensors, strict=True)))
        return self
