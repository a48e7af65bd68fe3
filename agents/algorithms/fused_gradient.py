"""A fused function as one node of torch's graph."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from bsk_envs.fusion.kernel import FusedFunction


def apply_fused(function: FusedFunction, *inputs: Tensor) -> tuple[Tensor, ...]:
    """The function's outputs, given all its inputs, with its own gradient attached."""
    return _Fused.apply(function, *(inputs[index] for index in function.used))


class _Fused(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: FusedFunction, *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.function, ctx.inputs = function, _to_numpy(inputs)
        return _to_torch(function(*ctx.inputs), inputs[0])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        pulled = ctx.function.pull_back(*ctx.inputs, *_to_numpy(gradients))
        return (None, *_to_torch(pulled, gradients[0]))


def _to_numpy(tensors: tuple[Tensor, ...]) -> list[np.ndarray]:
    return [tensor.numpy(force=True).astype(np.float64, copy=False) for tensor in tensors]


def _to_torch(arrays: tuple[np.ndarray, ...], example: Tensor) -> tuple[Tensor, ...]:
    dtype = np.float32 if example.dtype == torch.float32 else np.float64
    return tuple(torch.from_numpy(array.astype(dtype, copy=False)) for array in arrays)
