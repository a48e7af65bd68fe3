"""Lends a second core to the compiled loops of a large batch, which release the GIL."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

LARGE_BATCH = 2048
"""With fewer rows, waking a thread costs more than it saves."""

_First = TypeVar("_First")
_Second = TypeVar("_Second")


def together(first: Callable[[], _First], second: Callable[[], _Second]) -> tuple[_First, _Second]:
    """The results of two independent calls, made side by side."""
    pending = _helper(os.getpid()).submit(second)
    return first(), pending.result()


@cache
def _helper(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork does not inherit threads."""
    return ThreadPoolExecutor(1, f"slewlab-{process}")
