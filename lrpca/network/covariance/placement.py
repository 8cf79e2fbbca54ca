"""Judging rows by a fit that was made on others: new rows, and the blocks of a long matrix."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor, nn

from lrpca.kernels import Pair
from lrpca.network.covariance.gaussian import Axis, Gaussian
from lrpca.network.covariance.layers import Belief, InitialLayer, Judge, Summary, trust_in

_LIGHT_ROUNDS = 4
ROUNDS = 2


class LightRound(nn.Module):
    """A round with no networks, at a seventh of the cost: s² = σ² (a + b r + c p) + d.

    Until a row's faults are found they mislead all its cells, but they show most in their own. So
    s grows with the squared residuals, in noises σ, of the row (r) and of the cell's partners (p).
    """

    def __init__(self) -> None:
        super().__init__()
        self.log_terms = nn.Parameter(torch.tensor([0.5, -1.0, -1.0, -4.0]))
        self.damping = nn.Parameter(torch.tensor(-1.0))

    def forward(self, belief: Belief, summary: Summary) -> Belief:
        cells, trust, filled = belief.cells, belief.trust, belief.refilled()
        rows = Axis(torch.ones_like(filled[:, :1]), summary.orders.rows)
        model = Gaussian.given(filled, rows, summary.covariance)
        expected = filled - model.residual()
        residual = cells.values - expected
        energy = (residual * trust / summary.noise).square()
        of_row = energy.sum(1, keepdim=True) / (trust.sum(1, keepdim=True) + 1)
        a, b, c, d = self.log_terms.to(filled, non_blocking=True).exp()
        variance = (a + b * of_row).addcmul(model.partners(energy), c)
        scale = d.addcmul(variance, summary.noise.square()).sqrt()
        kept = self.damping.to(filled, non_blocking=True).sigmoid()
        trust = trust_in(cells, residual, scale).lerp(trust, kept)
        return replace(
            belief, expected=expected, scale=scale, trust=trust, filled=filled, model=model
        )


class Placement(Judge):
    """The covariance is known, so only the trust in each cell is left to find.

    Light rounds find the plain faults, and then a recurrent `Judge` gives the verdict.
    """

    def __init__(self) -> None:
        super().__init__()
        self.initial = InitialLayer()
        self.light = nn.ModuleList(LightRound() for _ in range(_LIGHT_ROUNDS))

    def forward(self, rows: Tensor, summary: Summary, rounds: int = ROUNDS) -> Belief:
        for belief in self.rounds(rows, summary, rounds):  # noqa: B007
            pass
        return belief

    def rounds(self, rows: Tensor, summary: Summary, count: int = ROUNDS) -> Iterator[Belief]:
        """The belief after the light rounds, and after each of `count` full ones."""
        belief = self.initial(summary.units.cells(rows), summary.units, summary.orders)
        for light in self.light:
            belief = light(belief, summary)
        yield belief
        column_bias = self.columns(summary.columns.figures, summary.matrix)[1]
        for _ in range(count):
            axis, row_bias = self.weigh_rows(belief, summary.columns, summary.matrix)
            belief = replace(belief, filled=belief.refilled())
            model = Gaussian.given(belief.filled, axis, summary.covariance)
            predicted = belief.filled - model.residual()
            belief = self.judge(belief, model, predicted, summary, Pair(row_bias, column_bias))
            yield belief
