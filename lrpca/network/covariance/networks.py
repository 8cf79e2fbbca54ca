"""The small networks inside a layer. Untrained, they put out zeros, which leave the plain model."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn.functional import hardtanh

from lrpca.kernels import Pair
from lrpca.network.covariance.algebra import matched
from lrpca.network.covariance.evidence import MATRIX_FEATURES, PROPOSALS, SIZES
from lrpca.network.covariance.order import Order

# Hidden units. The cell network runs once for each cell, so it is the narrower.
_LINE_WIDTH, CELL_WIDTH = 32, 16
# Weights are stored this many times too large, so that one learning rate suits all our layers.
_STORED = 10.0
# The logarithms that make a cell's scale: above, below, tied, and the floor.
_SCALES = 4
# Bounds on the outputs, so that data unlike any in training cannot send a layer out of range.
_MOST_LOG_FACTOR, _MOST_GATE, _LOG_SCALE_RANGE = 3, 3, (-12, 6)
# The hidden units of cells that fill so many bytes stay in the processor's cache.
_CACHED_BYTES = 1 << 16


class Linear(nn.Module):
    """y = Wx + b for each column x."""

    def __init__(self, inputs: int, outputs: int, last: bool = False) -> None:
        super().__init__()
        size = 0.0 if last else _STORED / math.sqrt(inputs)
        self.weight = nn.Parameter(size * torch.randn(outputs, inputs))
        self.bias = nn.Parameter(torch.zeros(outputs, 1))

    def values(self, like: Tensor) -> tuple[Tensor, Tensor]:
        return matched(self.weight, like) / _STORED, matched(self.bias, like) / _STORED

    def forward(self, inputs: Tensor) -> Tensor:
        weight, bias = matched(self.weight, inputs), matched(self.bias, inputs)
        weight = weight.expand(len(inputs), -1, -1)
        return bias.baddbmm(weight, inputs, beta=1 / _STORED, alpha=1 / _STORED)


class LineNetwork(nn.Module):
    """From the features of each line: a factor on its deviation, and a bias for its cells.

        (z, bias) = W₃ relu(W₁ line + W₂ matrix),    factor = exp(3 tanh(z / 3))

    Each W is a `Linear`, with a bias of its own.
    """

    def __init__(self, features: int) -> None:
        super().__init__()
        self.line = Linear(features, _LINE_WIDTH)
        self.matrix = Linear(MATRIX_FEATURES, _LINE_WIDTH)
        self.last = Linear(_LINE_WIDTH, 1 + CELL_WIDTH, last=True)

    def forward(self, features: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """The logarithm of the factor, and the bias."""
        outputs = self.last((self.line(features) + self.matrix(matrix)).relu_())
        z, bias = outputs.split([1, CELL_WIDTH], 1)
        return _MOST_LOG_FACTOR * torch.tanh(z / _MOST_LOG_FACTOR), bias


class CellNetwork(nn.Module):
    """From what is around each cell: a gate for each proposal, and logarithms of four scales.

        h = relu(row's bias + column's bias + 2 W₁ e / (1 + |e|) + 2 W₂ (1 / √(v + 0.3) − 1))
        (gates, logarithms) = W₄ relu(W₃ h)

    e are the proposals and v the sizes of `evidence.cell_features`.
    """

    def __init__(self) -> None:
        super().__init__()
        self.proposals = Linear(sum(PROPOSALS), CELL_WIDTH)
        self.sizes = Linear(sum(SIZES), CELL_WIDTH)
        self.hidden = Linear(CELL_WIDTH, CELL_WIDTH)
        self.last = Linear(CELL_WIDTH, sum(PROPOSALS) + _SCALES, last=True)

    def forward(
        self,
        proposals: Tensor,
        sizes: Tensor,
        biases: Pair,
        orders: Pair[Order],
        shown: Callable[[Tensor], Tensor],
    ) -> tuple[Tensor, Tensor]:
        """Σ gate · proposal, and the logarithms. What is only `shown` goes through that."""
        (batch, count, n, m), like = proposals.shape, proposals
        on_proposals, bias = self.proposals.values(like)
        on_sizes = _in_use(self.sizes.values(like)[0], SIZES, orders)
        first = 2 * torch.cat([_in_use(on_proposals, PROPOSALS, orders), on_sizes], -1)
        columns = biases.cols + bias.sub(on_sizes.sum(-1, keepdim=True), alpha=2)
        middle, middle_bias = self.hidden.values(like)
        middle = middle.expand(batch, -1, -1)
        gates, logs = torch.cat(self.last.values(like), -1).T.split([sum(PROPOSALS), _SCALES], -1)
        last = torch.cat([_in_use(gates, PROPOSALS, orders), logs.expand(batch, -1, -1)], -1).mT
        last, last_bias = last.split([CELL_WIDTH, 1], -1)
        rows = biases.rows[:, :, None]

        def outputs(proposals: Tensor, sizes: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
            # Both are squeezed into a range of about 1, by functions quicker than a logarithm.
            steps = shown(proposals)
            inputs = torch.cat([steps / (steps.abs() + 1), (sizes + 0.3).rsqrt_()], 1)
            hidden = (rows + columns).flatten(2).baddbmm(first, inputs).relu_()
            hidden = middle_bias.baddbmm(middle, hidden).relu_()
            gates, logs = last_bias.baddbmm(last, hidden).split([count, _SCALES], 1)
            gates = hardtanh(gates, -_MOST_GATE, _MOST_GATE)
            return (gates * proposals).sum(1), hardtanh(logs, *_LOG_SCALE_RANGE)

        whole = proposals.flatten(2), sizes.flatten(2), columns[..., None]
        width = max(1, _CACHED_BYTES // (m * like.element_size()))
        if width < n and like.is_cpu and not torch.compiler.is_compiling():
            parts = (
                x.split(k, 2) for x, k in zip(whole, (width * m, width * m, width), strict=True)
            )
            steps, scales = zip(*(outputs(*part) for part in zip(*parts, strict=True)), strict=True)
            step, logs = torch.cat(steps, -1), torch.cat(scales, -1)
        else:
            step, logs = outputs(*whole)
        return step.view(batch, n, m), logs.view(batch, -1, n, m)


def _in_use(weight: Tensor, counts: tuple[int, ...], orders: Pair[Order]) -> Tensor:
    """For each matrix, `weight` with zeros in the columns that need an order which it lacks.

    If no matrix has that order, those columns are left out, as their features are.
    """
    always, *others = weight.expand(len(orders.rows.present), -1, -1).split(counts, -1)
    used = [x * order.present for x, order in zip(others, orders, strict=True) if order.filters]
    return torch.cat([always, *used], -1) if used else always
