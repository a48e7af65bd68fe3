"""The twin as a torch function: its own kernel forwards, and that kernel's adjoint backwards."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bsk_envs.arrays import Array, Floats, as_numpy
from bsk_envs.draws import Rows
from bsk_envs.dynamics import adjoint
from bsk_envs.dynamics.interface import Span, Start
from bsk_envs.dynamics.twin import TwinDynamics
from bsk_envs.scenario.model import Scenario


class DifferentiableTwin(TwinDynamics):
    """Its state is a tensor, so a `World` on it can be differentiated from end to end.

    The physics stays float64 whatever `dtype` the graph has.
    """

    def __init__(self, scenario: Scenario, size: int, dtype: torch.dtype = torch.float32) -> None:
        super().__init__(scenario, size)
        self._dtype = dtype
        self.exact_state: Floats = self.state
        self.shape_gradient: Callable[[Floats, Span], Floats] = lambda gradient, _: gradient
        """Applied to the gradient by the state at the end of each span, with its length [s]."""

    def reset(self, rows: Rows, start: Start) -> None:
        self.state = self.exact_state
        super().reset(rows, start)
        self.exact_state = self.state
        self.state = torch.tensor(self.exact_state, dtype=self._dtype)

    def advance(self, motor_torques: Array, body_torque: Array, duration: Span) -> None:
        self.state = _Advance.apply(self.state, motor_torques, body_torque, self, duration)


class _Advance(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, state: Tensor, motor: Tensor, body: Tensor, twin: DifferentiableTwin, span: Span
    ) -> Tensor:
        torques = (np.ascontiguousarray(as_numpy(each), np.float64) for each in (motor, body))
        ctx.twin, ctx.span = twin, span
        ctx.arguments = (twin.plant, twin.parameters, twin.exact_state, *torques, *twin.split(span))
        twin.exact_state = twin.kernel(*ctx.arguments)
        return torch.from_numpy(twin.exact_state).to(state.dtype)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        by_end = np.ascontiguousarray(gradients[0].numpy(), np.float64)
        pulled = adjoint.pull_back(*ctx.arguments, ctx.twin.shape_gradient(by_end, ctx.span))
        return (*(torch.from_numpy(each).to(gradients[0].dtype) for each in pulled), None, None)
