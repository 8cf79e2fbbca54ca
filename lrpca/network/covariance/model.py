"""The covariance layers, for real data: robust PCA with a covariance in place of a rank.

Y is first brought to one unit for each column (`units`). The state (`Belief`) holds three numbers
for each cell y: its prediction x̂, the scale s of its residual, and the trust w that it is clean.
That is the weight of reweighted least squares, and every layer ends by setting it to

    w = 1 / (1 + (|y − x̂| / 3.5 s)⁵),    or 0 at a gap.

The initial layer (`MedianLayer`) sets x̂ = 0, the column's median, and s = exp θ. Three
feedforward layers follow, and then a tail whose weights are shared. Each is a `CovarianceLayer`:

    fill      X = w Y + (1 − w) X̂, and the doubted cells move towards their posterior mean
    shrink    Ω, Λ = line networks(features of each row and column), times an autoregression
    predict   P = (Λ + XᵀΩX)⁻¹,  G = ΩXP,  K = Ω − ΩXPXᵀΩ,  pᵢⱼ = xᵢⱼ − Gᵢⱼ / (Kᵢᵢ Pⱼⱼ + Gᵢⱼ²)
    judge     x̂, s = cell network(p, features of the cell's surroundings)

p is the ridge regression of the cell's column on the others, fitted without the cell's row
(`gaussian`). Only the small networks (`networks`) are learned; `evidence` makes their features,
and `order` finds the autoregressions. Rows that had no part in a fit are judged under its
covariance by `Placement`. None of these reads a value on the host.

`CovarianceNetwork.splits` runs a fixed number of layers. `decompose` goes through `predict`, where
`tiles` cuts a matrix into parts that the layers can hold, and `loop` runs the tail until x̂ settles.
"""

from collections.abc import Callable
from contextlib import nullcontext

import torch
from torch import Tensor, nn

from lrpca.core.split import Split
from lrpca.kernels import Pair
from lrpca.network.covariance.evidence import Given
from lrpca.network.covariance.layers import Belief, CovarianceLayer, MedianLayer
from lrpca.network.covariance.order import Lag, Periodogram, all_lags
from lrpca.network.covariance.placement import Placement
from lrpca.network.covariance.units import Units, as_columns

# Layers with weights of their own. Checkpoints depend on the number.
_FEEDFORWARD = 3
# The tail runs at least so often. Training unrolls it no further than the second, nor does `loop`.
LEAST_TAIL, MOST_TAIL = 2, 4
# Fewer say little of a variable's unit.
FEWEST_CELLS = 16

FindLags = Callable[[Pair[Periodogram]], Pair[list[Lag]]]


class CovarianceNetwork(nn.Module):
    """Learned robust PCA for matrices that have no exact rank. NaN is missing."""

    def __init__(self) -> None:
        super().__init__()
        self.initial = MedianLayer()
        self.layers = nn.ModuleList(CovarianceLayer() for _ in range(_FEEDFORWARD))
        self.tail = CovarianceLayer()
        self.placement = Placement()

    def init(self, Y: Tensor, detach: bool = False) -> Belief:
        """`Y` is (..., m, n). `Belief` explains `detach`."""
        units = Units.of(columns := as_columns(Y))
        return self.initial(Given.of(units.cells(columns), units), detach)

    def step(
        self, belief: Belief, index: int, find: FindLags = all_lags, for_others: bool = False
    ) -> Belief:
        """Layer `index`, from 0. `for_others` makes a fit for `placement`."""
        # From then on the lags stay. Training learns as well if they stay one layer sooner.
        if index < _FEEDFORWARD + LEAST_TAIL - belief.detach:
            with torch.no_grad() if belief.detach else nullcontext():
                belief = belief.with_lags(find(belief.periodograms()))
        return (self.layers[index] if index < len(self.layers) else self.tail)(belief, for_others)

    def splits(self, Y: Tensor, depth: int | None = None, every_layer: bool = False) -> list[Split]:
        """The split of `Y`, (..., m, n), after `depth` layers, or after each of them.

        `low_rank` is each cell as the others predict it. `sparse` is max(1 − 2w, 0)(Y − low_rank),
        so it is 0 but at the outliers. The columns are the variables, unless they are very short.
        """
        depth = _FEEDFORWARD + LEAST_TAIL if depth is None else depth
        if depth < 1:
            raise ValueError(f"the covariance layers need a depth of at least 1, got {depth}")
        if Y.ndim < 2 or 0 in Y.shape or Y.is_complex():
            raise ValueError(
                "the covariance layers take real matrices (..., m, n) with at least one cell, "
                f"got {Y.dtype} of shape {tuple(Y.shape)}"
            )
        if Y.shape[-2] < min(Y.shape[-1], FEWEST_CELLS):
            return [Split(a.mT, b.mT) for a, b in self.splits(Y.mT, depth, every_layer)]
        kind, found = Y.device.type, []
        # Three digits cannot resolve a covariance.
        with nullcontext() if kind == "meta" else torch.autocast(kind, enabled=False):
            belief = self.init(Y)
            for index in range(depth):
                belief = self.step(belief, index)
                if every_layer or index == depth - 1:
                    found.append(_split(belief, Y))
        return found

    def forward(self, Y: Tensor) -> Split:
        return self.splits(Y)[-1]


def _split(belief: Belief, Y: Tensor) -> Split:
    low_rank = belief.given.units.restored(belief.expected).mT.reshape(Y.shape)
    doubt = (1 - 2 * belief.trust.mT.reshape(Y.shape)).relu()
    return Split(low_rank, doubt * (Y.where(Y == Y, low_rank) - low_rank))
