"""Work on frames side by side. OpenCV and the compiled loops release the GIL."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from itertools import starmap
from typing import Any, TypeVar

import torch

T = TypeVar("T")

_MOST_THREADS = 8  # Each holds frames in memory.
_worker = threading.local()


@cache
def _pool(threads: int) -> ThreadPoolExecutor:
    """One for all callers, since glibc gives each new thread a heap that it seldom shrinks."""
    pool, together = ThreadPoolExecutor(threads), threading.Barrier(threads)

    def begin() -> None:
        _worker.is_one = True
        torch.get_num_threads()  # A thread's first call would undo the next line.
        torch.set_num_threads(1)  # The workers already fill the cores.
        together.wait()

    callers = torch.get_num_threads()
    wait([pool.submit(begin) for _ in range(threads)])
    torch.set_num_threads(callers)  # The latest setting is the one that new threads start with.
    return pool


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def _free_threads() -> int:
    """1 in a worker, which must not wait for its own pool."""
    return 1 if hasattr(_worker, "is_one") else min(torch.get_num_threads(), _MOST_THREADS)


def in_background(work: Callable[[], T]) -> Callable[[], T]:
    """Start `work` if there is a thread to spare, and return a function that gives its result."""
    threads = _free_threads()
    return work if threads == 1 else _pool(threads).submit(work).result


def in_parallel(work: Callable[..., T], tasks: Iterable[Iterable[Any]]) -> Iterator[T]:
    """`itertools.starmap` on as many threads as torch uses, never more than a few tasks ahead."""
    threads = _free_threads()
    if threads == 1:
        yield from starmap(work, tasks)
        return
    running: deque[Future[T]] = deque()
    try:
        for task in tasks:
            running.append(_pool(threads).submit(work, *task))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
    finally:
        wait([future for future in running if not future.cancel()])
