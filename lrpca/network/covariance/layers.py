"""The learned layers: how far to shrink each line, and how far to trust each cell."""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import hardtanh

from lrpca.core.residuals.scores import OUTLIER_SCORE
from lrpca.kernels import Pair
from lrpca.network.covariance.algebra import matched
from lrpca.network.covariance.evidence import (
    COLUMN_FEATURES,
    ROW_FEATURES,
    Columns,
    Given,
    Residuals,
    cell_features,
    column_features,
    column_noise,
    is_positive,
    matrix_features,
    row_features,
)
from lrpca.network.covariance.gaussian import Axis, Covariance, Gaussian
from lrpca.network.covariance.networks import CELL_WIDTH, CellNetwork, Linear, LineNetwork
from lrpca.network.covariance.order import Lag, Order, Periodogram
from lrpca.network.covariance.units import Units

# The odds of a fault grow as this power of the score. `trust_in` multiplies it out.
STEEPNESS = 5
# Each layer starts where the last one stopped, so a few steps are enough.
_SOLVER_STEPS = 3
# The untrained floor of a cell's scale, as a logarithm in its column's unit.
_FLOOR = -4.0
# Of a score to `OUTLIER_SCORE`. The weight there is as good as 0, and the power stays finite.
_LARGEST_RATIO = 200
# What is filled in may lie this many times as far out as a trusted cell, and a unit further.
_REACH = 1.25


class Summary(NamedTuple):
    """What a layer learned from the rows that it fitted. Other rows are judged by this."""

    units: Units
    columns: Columns
    matrix: Tensor
    orders: Pair[Order]
    covariance: Covariance
    noise: Tensor
    """Of each column under this fit. That in `columns` is from the layer before."""


class Belief(NamedTuple):
    """What is thought of each cell after a layer, in the units of the columns."""

    given: Given
    expected: Tensor
    """x̂: the cell as all the others predict it."""
    residual: Tensor
    scale: Tensor
    """s: what its residual is divided by, for its score."""
    trust: Tensor
    """w: from 0 for a gap or a sure fault, to 1."""
    filled: Tensor
    """x: the matrix that `model` was made from."""
    orders: Pair[Order]
    detach: bool
    """For training: a cheaper gradient, which takes the small networks' features as given."""
    model: Gaussian | None = None
    summary: Summary | None = None

    def refilled(self, detach: bool = False) -> Tensor:
        """x = w y + (1 − w) x̂, after which the doubted cells move to their posterior mean."""
        filled = self.expected.addcmul(self.trust, self.residual)
        if self.model is None:
            return filled
        change = filled - self.filled
        return filled + self.model.posterior_move(change, self.trust, _SOLVER_STEPS, detach)

    def shown(self, values: Tensor) -> Tensor:
        return values.detach() if self.detach else values

    def residuals(self) -> Residuals:
        return Residuals.of(self.given.cells, self.shown(self.residual), self.shown(self.trust))

    def periodograms(self) -> Pair[Periodogram]:
        if self.model is not None:
            return self.model.periodograms()
        across = self.filled.mT
        return Pair(Periodogram.of(self.filled, self.filled), Periodogram.of(across, across))

    def with_lags(self, lags: Pair[list[Lag]]) -> "Belief":
        orders = Pair(Order.of(lags.rows, self.trust), Order.of(lags.cols, self.trust.mT))
        return self._replace(orders=orders)


def trust_in(residual: Tensor, scale: Tensor, observed: Tensor | float) -> Tensor:
    """w = 1 / (1 + (|residual| / 3.5 s)⁵) where a cell is observed, and 0 elsewhere."""
    ratio = hardtanh(residual / (OUTLIER_SCORE * scale), -_LARGEST_RATIO, _LARGEST_RATIO)
    square = ratio * ratio
    return observed / (square * square * ratio.abs()).add_(1)


def is_inlier(residual: Tensor, scale: Tensor) -> Tensor:
    """Whether the score |residual| / s is at most 3.5, so that w ≥ ½. False at a gap."""
    return residual.abs() <= OUTLIER_SCORE * scale


class MedianLayer(nn.Module):
    """Judge each cell by its column alone: x̂ = 0, the column's median, and s = exp θ."""

    def __init__(self) -> None:
        super().__init__()
        self.log_scale = nn.Parameter(torch.zeros(()))

    def forward(self, given: Given, detach: bool = False) -> Belief:
        values, observed, _ = given.cells
        scale, none = matched(self.log_scale, values).exp(), Order.of((), values)
        trust, zeros = trust_in(values, scale, observed), torch.zeros_like(values)
        return Belief(given, zeros, values, scale, trust, values * trust, Pair(none, none), detach)


class Judge(nn.Module):
    """What fitting and placing share: from a Gaussian's prediction p of each cell, to its trust.

        x̂ = p + σ/3 · Σₖ gₖ eₖ
        s = exp(a± + t · tied) · (σ + exp(f − 4))
        w = 1 / (1 + (|y − x̂| / 3.5 s)⁵)

    σ is the column's noise, and the proposals e are steps from p to other guesses, in units of σ.
    The cell network gives the gates g and four logarithms: a₊ for a cell above x̂ and a₋ for one
    below, t for a cell that has one of its column's commonest values, and the floor f.
    """

    def __init__(self) -> None:
        super().__init__()
        self.rows = LineNetwork(ROW_FEATURES)
        self.columns = LineNetwork(COLUMN_FEATURES)
        self.noise = Linear(2, CELL_WIDTH)
        self.cells = CellNetwork()

    def weigh_rows(
        self, belief: Belief, last: Residuals, columns: Columns, matrix: Tensor
    ) -> tuple[Axis, Tensor]:
        """Their prior, with the deviation √(noise) · a learned factor; and their cells' bias."""
        features = row_features(belief.given, last, columns.noise)
        log_factor, bias = self.rows(features, matrix)
        weight = log_factor.add(features[:, :1], alpha=0.5).neg().exp()
        return Axis.of(belief.orders.rows, weight), bias

    def judge(self, belief: Belief, last: Residuals, predicted: Tensor, biases: Pair) -> Belief:
        """`belief` has the old trust, and the new `filled`, `model` and `summary`."""
        given, model, summary, shown = belief.given, belief.model, belief.summary, belief.shown
        assert model is not None and summary is not None
        cells, noise, orders = given.cells, summary.noise, belief.orders
        columns = summary.columns._replace(noise=noise)
        proposals, sizes = cell_features(
            given, last, columns, model, orders, belief.filled, predicted, belief.trust, shown
        )
        noises = torch.cat([noise.log() / 2 + 0.5, (noise / summary.columns.noise).log()], -1)
        biases = Pair(biases.rows, biases.cols + self.noise(noises.mT))
        step, logs = self.cells(proposals, sizes, biases, orders, shown)
        expected = predicted.addcmul(step, noise / 3)
        residual, (above, below, tied, floor) = cells.values - expected, logs.unbind(1)
        side = below.lerp(above, is_positive(residual)).addcmul(tied, cells.tied)
        scale = side.exp() * (noise + (floor + _FLOOR).exp())
        trust = trust_in(residual, scale, cells.observed)
        return belief._replace(expected=expected, residual=residual, scale=scale, trust=trust)


class CovarianceLayer(Judge):
    """One round of filling in, fitting and judging.

        X = w Y + (1 − w) X̂,  and the doubted cells move towards their posterior mean
        Ω⁻¹ = D A D,  Λ = E B E
        pᵢⱼ = xᵢⱼ − Gᵢⱼ / (Kᵢᵢ Pⱼⱼ + Gᵢⱼ²),  with P, G and K as in `gaussian`
        x̂, s, w = `Judge`(p)

    A and B are the covariances of the autoregressions along the rows and the columns, or the
    identity. D and E are diagonal: Dᵢᵢ = fᵢ √ρᵢ and Eⱼⱼ = fⱼ σⱼ √λ, where the line networks give
    f, σ is the noise of a column, ρ is that of a row over the columns', and the ridge is
    λ = min(m, n) + max(m, n) (1 − mean w).
    """

    def forward(self, belief: Belief, for_others: bool = False) -> Belief:
        """`for_others` keeps the precision on the columns even if they are the long side."""
        given, last, orders = belief.given, belief.residuals(), belief.orders
        n, m = last.trust.shape[-2:]
        filled = _clipped(belief.refilled(belief.detach), given, last)
        columns = column_features(given, last)
        matrix = matrix_features(given, last, columns, orders)
        rows, row_bias = self.weigh_rows(belief, last, columns, matrix)

        # What was filled in has no noise of its own, and the ridge makes up for it.
        ridge = torch.rsub(last.counts.sum(-1)[:, None, None], m + n, alpha=1 / min(m, n))
        log_factor, column_bias = self.columns(columns.features, matrix)
        prior = Axis.of(orders.cols, ridge.rsqrt() / (columns.noise.mT * log_factor.exp()))
        model = Gaussian.fit(filled, rows, prior, transposed=m < n and not for_others)
        predicted = filled - model.residual()

        noise = column_noise((given.cells.values - belief.shown(predicted)).abs(), last)
        summary = Summary(given.units, columns, matrix, orders, model.columns, noise)
        belief = belief._replace(filled=filled, model=model, summary=summary)
        return self.judge(belief, last, predicted, Pair(row_bias, column_bias))


# The names that stored pickles have for them.
InitialLayer, Layer = MedianLayer, CovarianceLayer


def _clipped(filled: Tensor, given: Given, last: Residuals) -> Tensor:
    """Near the range of each column's trusted cells: what is filled in must not run away."""
    trusted = given.cells.values * last.trust
    low, high = trusted.amin(-1, keepdim=True), trusted.amax(-1, keepdim=True)
    return filled.clamp(_REACH * low - 1, _REACH * high + 1)
