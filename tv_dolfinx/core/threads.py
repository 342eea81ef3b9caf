"""Kernels side by side, on threads that are kept: starting one takes as long as a small task."""

from __future__ import annotations

import functools
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise
from typing import Any, TypeVar

from .jit import num_threads

_Value = TypeVar("_Value")


def run_all(
    task: Callable[..., _Value], arguments: Sequence[tuple[Any, ...]], threads: int
) -> list[_Value]:
    """``task(*each)`` for each of ``arguments``, started in order, on this thread and helpers.

    No task is still running when it returns or raises. A helper that is slow to wake costs nothing,
    since this thread then does its share.
    """
    if threads == 1:
        return [task(*each) for each in arguments]
    waiting, values = deque(enumerate(arguments)), dict[int, _Value]()

    def work() -> None:
        while True:
            try:
                number, each = waiting.popleft()
            except IndexError:
                return
            values[number] = task(*each)

    helpers = [_pool(os.getpid()).submit(work) for _ in range(min(threads, len(arguments)) - 1)]
    try:
        work()
    finally:
        waiting.clear()
        helpers = [helper for helper in helpers if not helper.cancel()]
        wait(helpers)
    for helper in helpers:
        helper.result()
    return [values[number] for number in range(len(arguments))]


def run_ranges(
    task: Callable[..., _Value], operands: tuple[Any, ...], length: int, threads: int
) -> list[_Value]:
    """``task(*operands, first, last)`` for an equal part of ``range(length)`` on each thread."""
    ends = [length * k // threads for k in range(threads + 1)]
    return run_all(task, [(*operands, *part) for part in pairwise(ends)], threads)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since a fork inherits no threads."""
    return ThreadPoolExecutor(max(1, num_threads() - 1), "tv_dolfinx")
