"""The small networks inside a layer. Untrained, they put out zeros, which leave the plain model."""

import math
from functools import cache
from itertools import compress

import torch
from torch import Tensor, nn

from lrpca.network.covariance.evidence import MATRIX_FIGURES, PROPOSALS, SIZES
from lrpca.network.covariance.order import Orders

_LINE_WIDTH, CELL_WIDTH = 32, 16
# Weights are stored this many times too large, so that one learning rate suits all our layers.
_STORED = 10.0
_SCALES = 4
# The hidden units of so many cells stay in the processor's cache.
_CACHED_CELLS = 1 << 14


class Linear(nn.Module):
    """y = Wx + b for each column x."""

    def __init__(self, inputs: int, outputs: int, last: bool = False) -> None:
        super().__init__()
        size = 0.0 if last else _STORED / math.sqrt(inputs)
        self.weight = nn.Parameter(size * torch.randn(outputs, inputs))
        self.bias = nn.Parameter(torch.zeros(outputs, 1))

    def values(self, like: Tensor) -> tuple[Tensor, Tensor]:
        weight, bias = (x.to(like, non_blocking=True) / _STORED for x in (self.weight, self.bias))
        return weight, bias

    def forward(self, inputs: Tensor) -> Tensor:
        weight, bias = self.values(inputs)
        return torch.addmm(bias, weight, inputs)


class LineNetwork(nn.Module):
    """From the figures of each line: a factor on its deviation, and a bias for its cells."""

    def __init__(self, figures: int) -> None:
        super().__init__()
        self.line = Linear(figures, _LINE_WIDTH)
        self.matrix = Linear(MATRIX_FIGURES, _LINE_WIDTH)
        self.last = Linear(_LINE_WIDTH, 1 + CELL_WIDTH, last=True)

    def forward(self, figures: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor]:
        outputs = self.last((self.line(figures) + self.matrix(matrix)).relu_())
        return (3 * torch.tanh(outputs[:1].T / 3)).exp(), outputs[1:]


class CellNetwork(nn.Module):
    """From what is around each cell: a gate for each proposal, and logarithms of four scales."""

    def __init__(self) -> None:
        super().__init__()
        self.proposals = Linear(sum(PROPOSALS), CELL_WIDTH)
        self.sizes = Linear(sum(SIZES), CELL_WIDTH)
        self.hidden = Linear(CELL_WIDTH, CELL_WIDTH)
        self.last = Linear(CELL_WIDTH, sum(PROPOSALS) + _SCALES, last=True)

    def forward(
        self, proposals: Tensor, sizes: Tensor, rows: Tensor, columns: Tensor, orders: Orders
    ) -> tuple[Tensor, Tensor]:
        """`rows` and `columns` are the biases. Weights of what is not shown are left out."""
        shown = (True, *(bool(order.filters) for order in orders))
        gated = _places(PROPOSALS, shown)
        on_proposals, bias = self.proposals.values(sizes)
        on_sizes = 2 * self.sizes.values(sizes)[0][:, _places(SIZES, shown)]
        on_proposals, columns = (
            2 * on_proposals[:, gated],
            columns + bias - on_sizes.sum(1, keepdim=True),
        )
        middle = self.hidden.values(sizes)
        last = [x[[*gated, *range(-_SCALES, 0)]] for x in self.last.values(sizes)]

        def outputs(proposals: Tensor, sizes: Tensor, rows: Tensor) -> Tensor:
            # Both are squeezed into a range of about 1, by functions quicker than a logarithm.
            hidden = (rows[:, :, None] + columns[:, None]).flatten(1)
            hidden.addmm_(on_proposals, (proposals / proposals.abs().add_(1)).flatten(1))
            hidden.addmm_(on_sizes, (sizes + 0.3).rsqrt_().flatten(1)).relu_()
            hidden = torch.addmm(middle[1], middle[0], hidden).relu_()
            return torch.addmm(last[1], last[0], hidden)

        step = max(1, _CACHED_CELLS // sizes.shape[2]) if sizes.is_cpu else sizes.shape[1]
        parts = zip(*(x.split(step, 1) for x in (proposals.detach(), sizes, rows)), strict=True)
        whole = torch.cat([outputs(*part) for part in parts], 1).unflatten(1, sizes.shape[1:])
        gates, logs = whole.split([len(gated), _SCALES])
        return gates.clamp(-3, 3), logs.clamp(-12, 6)


@cache
def _places(counts: tuple[int, ...], shown: tuple[bool, ...]) -> list[int]:
    present = [each for count, each in zip(counts, shown, strict=True) for _ in range(count)]
    return list(compress(range(len(present)), present))
