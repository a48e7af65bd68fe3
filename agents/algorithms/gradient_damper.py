"""Keeps a gradient through many steps of a closed loop from blowing up."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from bsk_envs.arrays import Floats
from bsk_envs.scales import Scales
from bsk_envs.scenario.model import Scenario


class GradientDamper:
    """Discounts the gradient at each step back, and clips episodes far above the batch's mean.

    A policy's memory must shrink by the same factor as the spacecraft's state. An observer's
    gradient and the plant's largely cancel, and unequal factors would leave a false remainder.
    """

    def __init__(self, scenario: Scenario, gamma: float, clip: float) -> None:
        self._gamma, self._clip = gamma, clip
        self._period, self._rate = scenario.timing.control_period, Scales.of(scenario).rate
        self._covered = 0.0
        self.factor: Floats | float = 1.0
        """Of the control period that the gradient last came back through."""

    def __call__(self, gradient: Floats, span: float) -> Floats:
        """Damp the gradient by the spacecraft's state at the end of `span` s."""
        size = np.sqrt(gradient[:, :4] ** 2 @ np.ones(4) + gradient[:, 4:7] ** 2 @ self._rate**2)
        most = self._clip * size.mean() + 1e-300
        factor = (self._gamma ** (span / self._period) * most / np.maximum(size, most))[:, None]
        if self._covered > self._period - 1e-9:  # latency splits a period into several spans
            self._covered, self.factor = 0.0, 1.0
        self._covered, self.factor = self._covered + span, self.factor * factor
        return gradient * factor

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
        factor = torch.as_tensor(ctx.damper.factor, dtype=gradients[0].dtype)
        return (None, *(gradient * factor for gradient in gradients))
