"""Judging rows by a fit that was made on others: new rows, and the blocks of a long matrix."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lrpca.kernels import Pair
from lrpca.network.covariance.algebra import identity, matched
from lrpca.network.covariance.evidence import Given
from lrpca.network.covariance.gaussian import Covariance, Gaussian
from lrpca.network.covariance.layers import Belief, Judge, MedianLayer, Summary, trust_in
from lrpca.network.covariance.order import Order
from lrpca.network.covariance.units import as_columns

# Untrained, each light round adds this variance to every column, in its unit.
_BLURS = (0.3, 0.1, 0.03, 0.01, 0.002)
# Rounds of the `Judge`, which costs the most. The second sees the weights that the first has set.
_FULL_ROUNDS = 2
# Untrained: the logarithms of a, b, c and d in a light round's scale, and the logit of its κ.
_LOG_TERMS, _DAMPING = (-0.5, -1.0, -1.0, -4.0), -1.0


class Blurred(NamedTuple):
    """A fit as it would be with more noise."""

    covariance: Covariance
    variance: Tensor
    """Of each column's noise."""
    partners: Tensor


class Model(NamedTuple):
    """A fit, made ready for any number of rows."""

    summary: Summary
    blurred: list[Blurred]
    bias: Tensor


class LightRound(nn.Module):
    """A round with no networks, at a seventh of the cost, under the covariance C + λI.

    Under the sharp covariance, a row's faults mislead all its cells. So λ starts wide and narrows,
    and the scale grows with the squared residuals of the row (r) and of the cell's partners (p):

        x̂ = x − (x − μ) Q / diag Q,  with Q = (C + λI)⁻¹
        s² = σ² (a + b r + c p) + d
        w ← κ w + (1 − κ) / (1 + (|y − x̂| / 3.5 s)⁵)

    λ, a, b, c, d and κ are learned. If the rows have an order, x̂ draws on their neighbours too.
    """

    def __init__(self, blur: float) -> None:
        super().__init__()
        self.log_blur = nn.Parameter(torch.tensor(math.log(blur)))
        self.log_terms = nn.Parameter(torch.tensor(_LOG_TERMS))
        self.damping = nn.Parameter(torch.tensor(_DAMPING))

    def blurred(self, summary: Summary) -> Blurred:
        (mean, precision, diagonal), variance = summary.covariance, summary.noise.square()
        # The fit leaves the size of the precision open. The noise fixes it.
        size = (diagonal * variance).sort(-2).values[:, (diagonal.shape[-2] - 1) // 2, None]
        sharp = (precision / size).double()
        widened = matched(self.log_blur, sharp).exp() * sharp + identity(sharp.shape[-1], sharp)
        blurred = torch.linalg.solve_ex(widened, sharp).result
        added = 1 / blurred.diagonal(0, -2, -1) - 1 / sharp.diagonal(0, -2, -1)
        covariance = Covariance.of(mean, blurred.to(precision))
        variance = variance + added.clamp_min(0).to(precision)[..., None]
        return Blurred(covariance, variance, covariance.partners())

    def forward(self, belief: Belief, fit: Blurred) -> Belief:
        cells, trust, filled = belief.given.cells, belief.trust, belief.refilled()
        model = Gaussian.given(filled, belief.orders.rows, fit.covariance)
        expected = filled - model.residual()
        residual = cells.values - expected
        trusted = residual * trust
        energy = trusted * trusted / fit.variance
        of_row = energy.sum(-2, keepdim=True) / (trust.sum(-2, keepdim=True) + 1)
        a, b, c, d = matched(self.log_terms, filled).exp().unbind()
        ratio = (c * belief.shown(fit.partners)).bmm(energy) + (a + b * of_row)
        scale = (ratio * fit.variance + d).sqrt()
        kept = matched(self.damping, filled).sigmoid()
        trust = trust_in(residual, scale, cells.observed).lerp(trust, kept)
        return belief._replace(
            expected=expected,
            residual=residual,
            scale=scale,
            trust=trust,
            filled=filled,
            model=model,
        )


class Placement(Judge):
    """The covariance is known, so only the trust in each cell is left to find.

    Five `LightRound`s find the plain faults. Then, twice, with the fit's mean μ and precision P:

        X = w Y + (1 − w) X̂,  and the doubted cells move towards their posterior mean
        pᵢⱼ = xᵢⱼ − (Ω (X − μ) P)ᵢⱼ / (Ωᵢᵢ Pⱼⱼ)
        x̂, s, w = `Judge`(p)
    """

    def __init__(self) -> None:
        super().__init__()
        self.initial = MedianLayer()
        self.light = nn.ModuleList(LightRound(blur) for blur in _BLURS)

    def prepare(self, summary: Summary) -> Model:
        blurred = [light.blurred(summary) for light in self.light if isinstance(light, LightRound)]
        return Model(summary, blurred, self.columns(summary.columns.features, summary.matrix)[1])

    def forward(self, rows: Tensor, model: Model) -> Belief:
        *_, belief = self.rounds(rows, model)
        return belief

    def rounds(self, rows: Tensor, model: Model, detach: bool = False) -> Iterator[Belief]:
        """The belief after the light rounds, and after each full one. `rows` is (..., m, n)."""
        summary, columns = model.summary, as_columns(rows)
        belief = self.initial(Given.of(summary.units.cells(columns), summary.units), detach)
        orders = Pair(Order.of(summary.orders.rows.lags, columns), summary.orders.cols)
        belief = belief._replace(orders=orders, summary=summary)
        for light, blurred in zip(self.light, model.blurred, strict=True):
            belief = light(belief, blurred)
        yield belief
        for _ in range(_FULL_ROUNDS):
            last, filled = belief.residuals(), belief.refilled()
            axis, row_bias = self.weigh_rows(belief, last, summary.columns, summary.matrix)
            gaussian = Gaussian.given(filled, axis, summary.covariance)
            belief = belief._replace(filled=filled, model=gaussian)
            belief = self.judge(
                belief, last, filled - gaussian.residual(), Pair(row_bias, model.bias)
            )
            yield belief
