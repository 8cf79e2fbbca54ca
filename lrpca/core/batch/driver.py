"""Which batches are solved together, and in what parts."""

from collections.abc import Callable, Iterator
from itertools import chain, pairwise
from typing import Any

import torch
from torch import Tensor

from lrpca.core.batch.fit import BatchFit
from lrpca.core.batch.method import BatchMethod
from lrpca.core.batch.run import BatchRun
from lrpca.core.data.inputs import Input
from lrpca.core.data.offload import FEWEST_ENTRIES
from lrpca.core.driver.loop import Progress

# Fewer matrices do not repay the calls of a layer. Nor do larger ones, whose passes are the cost.
_FEWEST, _LARGEST = 8, 1 << 16
# Smaller matrices, and shorter lines, need the help that `degenerate` and the last layers give.
_SMALLEST, _SHORTEST = 1 << 8, 12
# The entries that are solved at once: on the CPU they should stay in cache.
_CPU_ENTRIES, _DEVICE_ENTRIES = 1 << 20, 1 << 25
# Steps after which the few that are left are better solved alone.
_MOST_STEPS = 40


def suits_a_batch(count: int, m: int, n: int) -> bool:
    return count >= _FEWEST and _SMALLEST <= m * n <= _LARGEST and min(m, n) >= _SHORTEST


def solve_together(
    for_batch: Callable[[Tensor, int | None], BatchMethod[Any] | None],
    source: Input,
    rank: int | None,
    tol: float | None,
    steps: int,
    progress: Progress | None,
) -> Iterator[tuple[list[int], BatchFit]]:
    """Some of the matrices, or none, with their places in the batch."""
    values = source.values
    if values is None or values.is_complex() or torch.is_grad_enabled():
        return
    count, m, n = values.shape
    if not suits_a_batch(count, m, n):
        return
    device = source.device if values.numel() >= FEWEST_ENTRIES else torch.device("cpu")
    parts = -(-values.numel() // (_CPU_ENTRIES if device.type == "cpu" else _DEVICE_ENTRIES))
    for first, end in pairwise(count * k // parts for k in range(parts + 1)):
        part = source.with_gaps(slice(first, end), device)
        if (method := for_batch(part, rank)) is None:
            return
        for places, fit in BatchRun(method, part, tol).solve(min(steps, _MOST_STEPS)):
            if progress is not None:
                for record in chain(*fit.histories):
                    progress(record)
            yield [first + place for place in places], fit
