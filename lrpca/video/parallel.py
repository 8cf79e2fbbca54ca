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
    return ThreadPoolExecutor(threads, initializer=lambda: setattr(_worker, "is_one", True))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)


def in_parallel(work: Callable[..., T], tasks: Iterable[Iterable[Any]]) -> Iterator[T]:
    """`itertools.starmap` on as many threads as torch uses, never more than a few tasks ahead."""
    threads = min(torch.get_num_threads(), _MOST_THREADS)
    if threads == 1 or hasattr(_worker, "is_one"):  # A worker must not wait for its own pool.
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
