"""Work on frames side by side. OpenCV and the compiled loops release the GIL."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import starmap
from typing import Any, TypeVar

import torch

T = TypeVar("T")

_MOST_THREADS = 8  # Each holds frames in memory.


def in_parallel(work: Callable[..., T], tasks: Iterable[Iterable[Any]]) -> Iterator[T]:
    """`itertools.starmap` on as many threads as torch uses, never more than a few tasks ahead."""
    threads = min(torch.get_num_threads(), _MOST_THREADS)
    if threads == 1:
        yield from starmap(work, tasks)
        return
    running: deque[Future[T]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for task in tasks:
            running.append(pool.submit(work, *task))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
