"""The pass over a list of entries: O(entries · width) time, and a chunk's worth of memory."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from lrpca.kernels.reference import pull_and_weight
from lrpca.kernels.spec import Influence, Pair, Sums

# On a CPU a chunk should stay in cache; elsewhere it should be worth a kernel launch.
_CPU_CHUNK, _DEVICE_CHUNK = 1 << 17, 1 << 21
_MOST_THREADS = 8


class Entries(NamedTuple):
    """Entry k is `values[k] * gain.rows[i] * gain.cols[j]`, at i = `rows[k]` and j = `cols[k]`."""

    rows: Tensor
    cols: Tensor
    values: Tensor
    gain: Pair

    def chunks(self) -> Iterator["Entries"]:
        size = _CPU_CHUNK if self.values.device.type == "cpu" else _DEVICE_CHUNK
        for rows, cols, values in zip(*(field.split(size) for field in self[:3]), strict=True):
            yield Entries(rows, cols, values, self.gain)

    def at_lines(self, lines: Pair) -> Pair:
        """For each entry, the value of its row and the value of its column."""
        return Pair(lines.rows.index_select(0, self.rows), lines.cols.index_select(0, self.cols))


def backend_for(*inputs: Tensor | float) -> str:
    """The backend of a pass over these inputs: "numba" or "torch"."""
    tensors = [value for value in inputs if isinstance(value, Tensor)]
    needs_grad = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return "numba" if tensors[0].device.type == "cpu" and not needs_grad else "torch"


def residuals(entries: Entries, factors: Pair) -> Tensor:
    """Each entry less that of `factors.rows @ factors.cols.T`."""
    if backend_for(entries.values, *entries.gain, *factors) == "numba":
        from lrpca.kernels import entries_cpu  # Other devices need not wait for Numba to load.

        return entries_cpu.residuals(*entries, factors)
    return torch.cat([_plain_residuals(chunk, factors) for chunk in entries.chunks()])


def sweep(
    entries: Entries, factors: Pair, influence: Influence, probes: Pair, features: Pair
) -> Sums:
    """As `lrpca.kernels.sweep`, with every entry that is not listed missing."""
    pairs = (entries.gain, factors, influence.threshold, probes, features)
    inputs = (entries.values, influence.softness, *(side for pair in pairs for side in pair))
    fused = backend_for(*inputs) == "numba"
    spread, copies = _plain_spread, 1
    if fused:
        from lrpca.kernels import entries_cpu

        # Each thread adds to a copy of the sums that is its own.
        spread = entries_cpu.spread
        copies = min(torch.get_num_threads(), _MOST_THREADS, 1 + len(entries.values) // _CPU_CHUNK)
        factors, probes, features = (
            Pair(*(side.contiguous() for side in pair)) for pair in (factors, probes, features)
        )
    m, n = (len(side) for side in entries.gain)
    totals = [
        Pair(
            terms.cols.new_zeros(copies, m, terms.cols.shape[1]),
            terms.rows.new_zeros(copies, n, terms.rows.shape[1]),
        )
        for terms in (probes, features)
    ]
    for chunk in entries.chunks():
        threshold = torch.maximum(*chunk.at_lines(influence.threshold))
        amounts = pull_and_weight(residuals(chunk, factors), threshold, influence)
        for amount, terms, total in zip(amounts, (probes, features), totals, strict=True):
            spread(amount, chunk.cols, terms.cols, chunk.rows, total.rows)
            spread(amount, chunk.rows, terms.rows, chunk.cols, total.cols)
    return Sums(*(Pair(total.rows.sum(0), total.cols.sum(0)) for total in totals))


def _plain_residuals(entries: Entries, factors: Pair) -> Tensor:
    gain, (left, right) = entries.at_lines(entries.gain), entries.at_lines(factors)
    return entries.values * gain.rows * gain.cols - (left * right).sum(1)


def _plain_spread(
    amounts: Tensor, sources: Tensor, terms: Tensor, targets: Tensor, totals: Tensor
) -> None:
    totals[0].index_add_(0, targets, amounts[:, None] * terms.index_select(0, sources))
