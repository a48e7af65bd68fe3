"""Lends a second core to compiled loops, which release the GIL."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from bsk_envs.support.aliases import keep_old_names

LARGE_BATCH = 2048
"""With fewer rows, waking a thread costs more than it saves."""

_First = TypeVar("_First")
_Second = TypeVar("_Second")


def in_parallel(
    first: Callable[[], _First], second: Callable[[], _Second]
) -> tuple[_First, _Second]:
    """The results of two independent calls, made side by side unless the second core is taken."""
    helper, free = _helper(os.getpid())
    if not free.acquire(blocking=False):
        return first(), second()
    try:
        pending = helper.submit(second)
        return first(), pending.result()
    finally:
        free.release()


@cache
def _helper(process: int) -> tuple[ThreadPoolExecutor, threading.Lock]:
    """One for each process, since a fork does not inherit threads."""
    return ThreadPoolExecutor(1, f"slewlab-{process}"), threading.Lock()


keep_old_names(__name__)
