"""The pass over a list of entries, a chunk at a time."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from lrpca.kernels.reference.dense import pull_and_weight
from lrpca.kernels.spec import Entries, Influence, Pair, Sums

# On a CPU a chunk should stay in cache; elsewhere it should be worth a kernel launch.
CPU_CHUNK, _DEVICE_CHUNK = 1 << 17, 1 << 21


def _chunks(entries: Entries) -> Iterator[Entries]:
    size = CPU_CHUNK if entries.values.device.type == "cpu" else _DEVICE_CHUNK
    for rows, cols, values in zip(*(field.split(size) for field in entries[:3]), strict=True):
        yield Entries(rows, cols, values, entries.gain)


def residuals(entries: Entries, factors: Pair) -> Tensor:
    parts = []
    for chunk in _chunks(entries):
        gain, (left, right) = chunk.at_lines(chunk.gain), chunk.at_lines(factors)
        parts.append(chunk.values * gain.rows * gain.cols - (left * right).sum(1))
    return torch.cat(parts)


def scatter(
    amounts: Tensor, sources: Tensor, terms: Tensor, targets: Tensor, totals: Tensor
) -> None:
    """Add `amounts[k] * terms[sources[k]]` to row `targets[k]` of one of the copies in `totals`."""
    products = amounts[:, None] * terms.index_select(0, sources)
    # Each of these adds in a fixed order on one kind of device, and as threads race on the other.
    if products.is_cuda:
        totals[0].index_put_((targets,), products, accumulate=True)
    else:
        totals[0].index_add_(0, targets, products)


def sweep(
    entries: Entries,
    factors: Pair,
    influence: Influence,
    probes: Pair,
    features: Pair,
    residuals: Callable[[Entries, Pair], Tensor] = residuals,
    scatter: Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], None] = scatter,
    copies: int = 1,
) -> Sums:
    """A backend may bring its own two inner loops, and ask for several `copies` of the sums."""
    m, n = (len(side) for side in entries.gain)
    totals = [
        Pair(
            terms.cols.new_zeros(copies, m, terms.cols.shape[1]),
            terms.rows.new_zeros(copies, n, terms.rows.shape[1]),
        )
        for terms in (probes, features)
    ]
    for chunk in _chunks(entries):
        threshold = torch.maximum(*chunk.at_lines(influence.threshold))
        amounts = pull_and_weight(residuals(chunk, factors), threshold, influence)
        for amount, terms, total in zip(amounts, (probes, features), totals, strict=True):
            scatter(amount, chunk.cols, terms.cols, chunk.rows, total.rows)
            scatter(amount, chunk.rows, terms.rows, chunk.cols, total.cols)
    return Sums(*(Pair(total.rows.sum(0), total.cols.sum(0)) for total in totals))
