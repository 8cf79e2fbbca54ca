"""Which matrices of a batch are solved together, and in what stacks."""

from collections.abc import Iterator
from itertools import chain, pairwise
from typing import Any

import torch
from torch import Tensor

from lrpca.core.data.constant_lines import STUCK_PAIRS
from lrpca.core.data.inputs import Input
from lrpca.core.data.offload import FEWEST_ENTRIES
from lrpca.core.data.stack import Stack
from lrpca.core.data.votes import mostly
from lrpca.core.driver.loop import Progress
from lrpca.core.driver.stack_run import StackFit, StackRun
from lrpca.core.method import Method, SolvesStacks
from lrpca.kernels.scalars import beside, read

# Fewer matrices do not repay the calls of a layer. Nor do larger ones, whose passes are the cost.
_FEWEST, _LARGEST = 8, 1 << 16
# Smaller matrices, and shorter lines, need the help that `degenerate` and the last layers give.
_SMALLEST, _SHORTEST = 1 << 8, 12
# The entries that are solved at once: on the CPU they should stay in cache.
_CPU_ENTRIES, _DEVICE_ENTRIES = 1 << 20, 1 << 25
# Steps after which those that are left are better solved alone.
_MOST_STEPS = 40
# A matrix is not plain with a greater share of zeros, or a line with a smaller share observed.
_MOST_ZEROS, _LEAST_OBSERVED = 0.02, 0.5


def solve_together(
    method: Method[Any],
    source: Input,
    rank: int | None,
    tol: float | None,
    steps: int,
    progress: Progress | None,
) -> Iterator[tuple[list[int], StackFit]]:
    """Some of the matrices, or none, with their places in the batch."""
    if source.values is None or source.values.is_complex() or torch.is_grad_enabled():
        return
    count, m, n = source.values.shape
    if count < _FEWEST or not _SMALLEST <= m * n <= _LARGEST or min(m, n) < _SHORTEST:
        return
    if not (isinstance(method, SolvesStacks) and method.suits_stack((m, n), rank)):
        return
    device = _device_for(source.values, source.device)
    parts = -(-count * m * n // (_CPU_ENTRIES if device.type == "cpu" else _DEVICE_ENTRIES))
    for first, end in pairwise(count * k // parts for k in range(parts + 1)):
        values = source.with_gaps(slice(first, end), device)
        waiting = read(_are_plain(values))[:, 0].nonzero()[:, 0]
        while len(waiting):
            some = values if len(waiting) == len(values) else values[beside(values, waiting)]
            data = Stack(some.to(_device_for(some, device))).with_numbers_on_host()
            run = StackRun(method, data, rank, tol, fewest=_fewest_entries(data.device))
            run.iterate(min(steps, _MOST_STEPS))
            for places, fit in run.fits:
                if progress is not None:
                    for record in chain(*map(fit.history_of, range(len(places)))):
                        progress(record)
                yield (first + waiting[places]).tolist(), fit
            # The outvoted may agree among themselves, and so may a few that were led astray.
            left = torch.ones(len(waiting), dtype=torch.bool, device="cpu")
            for places, _ in run.fits:
                left[places] = False
            again = waiting[left if mostly(~left) else run.outvoted.sort().values]
            waiting = again if len(again) < len(waiting) else waiting[:0]


def _fewest_entries(device: torch.device) -> int:
    return 1 if device.type == "cpu" else FEWEST_ENTRIES


def _device_for(values: Tensor, device: torch.device) -> torch.device:
    return device if values.numel() >= _fewest_entries(device) else torch.device("cpu")


def _are_plain(values: Tensor) -> Tensor:
    """False for infinities, many zeros or gaps, and lines that repeat one value."""
    seen = values.clone().eq_(values)
    zeros, count = (x.sum((1, 2))[:, None] for x in (values.clone().eq_(0), seen))
    flags = [zeros <= _MOST_ZEROS * count, values.abs().nansum((1, 2))[:, None] < torch.inf]
    for along in (1, 2):
        length, count = values.shape[along], seen.sum(along)
        repeats = values.diff(dim=along).eq_(0).sum(along)
        flags += [count >= _LEAST_OBSERVED * length]
        flags += [repeats < STUCK_PAIRS * count * (count - 1) / length]
    return torch.cat(flags, 1).all(1, keepdim=True)
