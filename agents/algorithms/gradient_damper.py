"""Keeps a gradient through many steps of a closed loop from blowing up."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from bsk_envs.arrays import Floats
from bsk_envs.dynamics.interface import Span
from bsk_envs.scales import Scales
from bsk_envs.scenario.model import Scenario


class GradientDamper:
    """Discounts the gradient at each step back, and clips episodes far above the batch's mean.

    A policy's memory must shrink by the same factor as the spacecraft's state. An observer's
    gradient and the plant's largely cancel, and unequal factors would leave a false remainder.
    """

    def __init__(self, scenario: Scenario, gamma: float, clip: float) -> None:
        self._gamma, self._clip = gamma, clip
        self._period = scenario.timing.control_period
        self._weights = np.append(np.ones(4), Scales.of(scenario).rate ** 2)
        self._is_spent = False
        self.factor: Floats | float = 1.0
        """Of the control period that the gradient last came back through."""

    def __call__(self, gradient: Floats, span: Span) -> Floats:
        """Damp the gradient by the spacecraft's state at the end of `span` s."""
        size = np.sqrt(np.square(gradient[:, :7]) @ self._weights)
        most = self._clip * size.mean() + 1e-300
        factor = (self._gamma ** (span / self._period) * most / np.maximum(size, most))[:, None]
        if self._is_spent:
            self._is_spent, self.factor = False, 1.0
        self.factor = self.factor * factor  # latency splits a period into several spans
        return gradient * factor

    def spend(self) -> Floats | float:
        """The factor of this control period. The next span belongs to the period before."""
        self._is_spent = True
        return self.factor

    def carry(self, *memories: Tensor) -> tuple[Tensor, ...]:
        """Hand memories on to the next step. Call it before the world steps.

        torch runs later nodes first, so this one then finds the factor of that step.
        """
        return _Carry.apply(self, *memories)


class _Carry(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, damper: GradientDamper, *memories: Tensor) -> tuple[Tensor, ...]:
        ctx.damper = damper
        return memories

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        factor = torch.as_tensor(ctx.damper.spend(), dtype=gradients[0].dtype)
        return (None, *(gradient * factor for gradient in gradients))
