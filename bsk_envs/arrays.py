"""Helpers for code that NumPy runs in the environments and torch differentiates or traces."""

from typing import Any, TypeAlias

import numpy as np
from array_api_compat import array_namespace
from numpy.typing import NDArray

Array: TypeAlias = Any
"""A NumPy array or a torch tensor, batch axis first."""

Floats: TypeAlias = NDArray[np.float64]


def namespace(x: Array) -> Any:
    """The array API namespace of `x`."""
    return np if isinstance(x, np.ndarray) else array_namespace(x)


def like(constant: Any, x: Array) -> Array:
    """A constant in the library and precision of `x`; a tensor stays as it is."""
    if isinstance(x, np.ndarray):
        return np.asarray(constant, x.dtype)
    return constant if isinstance(constant, type(x)) else x.new_tensor(constant)


def transform(x: Array, matrix: Floats) -> Array:
    """The rows of `x` times a constant matrix."""
    return x @ like(matrix, x)


def join(*parts: Array) -> Array:
    """Concatenate along the last axis. Empty parts are left out of a traced graph."""
    filled = [part for part in parts if part.shape[-1]] or [parts[0]]
    return filled[0] if len(filled) == 1 else namespace(filled[0]).concat(filled, axis=-1)


def dot(a: Array, b: Array) -> Array:
    """Row-wise dot product, with the last axis kept."""
    return transform(a * b, np.ones((a.shape[-1], 1)))


def norm(x: Array) -> Array:
    """Row-wise length, with the last axis kept. Its gradient is finite at zero."""
    return namespace(x).sqrt(dot(x, x) + 1e-30)


def as_numpy(x: Array) -> Floats:
    """The values of `x`, cut off from any gradient."""
    return x if isinstance(x, np.ndarray) else x.detach().numpy()


def sign(x: Array) -> Array:
    """-1, 0 or 1. array-api-compat's version for torch traces into dynamic shapes."""
    return x.sign() if hasattr(x, "sign") else namespace(x).sign(x)
