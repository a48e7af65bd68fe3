"""SOAP (Vyas et al., 2024): Adam in the eigenbasis of each weight matrix's gradient covariances."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY, _REFRESH_STEPS = 0.9, 0.98, 5


class Soap(torch.optim.Optimizer):
    """A gradient here costs whole episodes, so a step that makes more of it is nearly free."""

    def __init__(self, parameters: Iterable[Tensor], lr: float = 3e-3) -> None:
        super().__init__(parameters, {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Any = None) -> None:  # type: ignore[override]
        """Move every parameter; a bias counts as a matrix with one column."""
        for group in self.param_groups:
            for parameter in group["params"]:
                gradient = parameter.grad.reshape(len(parameter), -1)
                direction = _direction(self.state[parameter], gradient)
                parameter.sub_(direction.reshape(parameter.shape), alpha=group["lr"])


def _direction(state: dict[str, Tensor], gradient: Tensor) -> Tensor:
    if not state:
        state["step"] = torch.zeros(())
        state["mean"], state["square"] = torch.zeros_like(gradient), torch.zeros_like(gradient)
        for side, size in zip(("left", "right"), gradient.shape, strict=True):
            state[side] = torch.zeros(size, size)
    step = int(state["step"].add_(1))
    for side, factor in (("left", gradient), ("right", gradient.T)):
        state[side].lerp_(factor @ factor.T, 1 - _MEMORY)
        if step < _REFRESH_STEPS or step % _REFRESH_STEPS == 0:
            state[f"{side}_basis"] = torch.linalg.eigh(state[side].double())[1].float()
    left, right = state["left_basis"], state["right_basis"]
    state["mean"].lerp_(gradient, 1 - _MOMENTUM)
    state["square"].lerp_((left.T @ gradient @ right).square(), 1 - _MEMORY)
    mean = left.T @ state["mean"] @ right / (1 - _MOMENTUM**step)
    spread = (state["square"] / (1 - _MEMORY**step)).sqrt()
    # Just after the basis turns, the remembered spread can be far too small.
    return left @ (mean / (spread + 1e-12)).clamp(-1, 1) @ right.T
