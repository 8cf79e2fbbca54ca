"""The network: an initial layer, feedforward layers, and a tail that runs until it settles."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from lrpca.network.covariance.layers import Belief, InitialLayer, Layer
from lrpca.network.covariance.order import Order
from lrpca.network.covariance.placement import Placement
from lrpca.network.covariance.units import Units

_FEEDFORWARD, MOST_TAIL = 3, 4
# The tail has settled when it moves the typical cell by this share of its scale.
_SETTLED = 0.04


class CovarianceNetwork(nn.Module):
    """Learned robust PCA for matrices that have no exact rank. NaN is missing."""

    def __init__(self) -> None:
        super().__init__()
        self.initial = InitialLayer()
        self.layers = nn.ModuleList(Layer() for _ in range(_FEEDFORWARD))
        self.tail = Layer()
        self.placement = Placement()

    def init(self, matrix: Tensor) -> Belief:
        units = Units.of(matrix)
        return self.initial(units.cells(matrix), units)

    def layer(self, index: int) -> nn.Module:
        return self.layers[index] if index < len(self.layers) else self.tail

    def forward(self, matrix: Tensor, for_others: bool = False, ordered: bool = True) -> Belief:
        """`for_others` makes a fit for `placement`. Unless `ordered`, rows have no order."""
        belief = self.init(matrix)
        for index in range(len(self.layers) + MOST_TAIL):
            if not ordered:
                belief = replace(belief, orders=belief.orders._replace(rows=Order()))
            before, belief = (
                belief,
                self.layer(index)(belief, for_others, index <= len(self.layers)),
            )
            if index > len(self.layers) and movement(belief, before) < _SETTLED:
                break
        return belief


@torch.no_grad()
def movement(after: Belief, before: Belief) -> float:
    """The mean change of a cell, in its scale and up to 1."""
    return ((after.expected - before.expected).abs() / after.scale).clamp_max(1).mean().item()
