"""The learned layers: how far to shrink each line, and how far to trust each cell."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lrpca.core.residuals.scores import OUTLIER_SCORE
from lrpca.kernels import Pair
from lrpca.network.covariance.evidence import (
    COLUMN_FEATURES,
    ROW_FEATURES,
    Columns,
    cell_features,
    column_features,
    column_noise,
    matrix_features,
    row_features,
)
from lrpca.network.covariance.gaussian import Axis, Covariance, Gaussian
from lrpca.network.covariance.networks import CELL_WIDTH, CellNetwork, Linear, LineNetwork
from lrpca.network.covariance.order import Order
from lrpca.network.covariance.units import Cells, Units

# The odds of a fault grow as this power of the score. `robust_weights` multiplies it out.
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

    def detached(self) -> "Summary":
        return self._replace(covariance=Covariance(*(x.detach() for x in self.covariance)))


@dataclass(frozen=True)
class Belief:
    """What is thought of each cell after a layer, in the units of the columns."""

    cells: Cells
    units: Units
    expected: Tensor
    """x̂: the cell as all the others predict it."""
    scale: Tensor
    """s: what its residual is divided by, for its score."""
    trust: Tensor
    """w: from 0 for a gap or a sure fault, to 1."""
    filled: Tensor
    """x: the matrix that `model` was made from."""
    orders: Pair[Order]
    """For the next fit."""
    model: Gaussian | None = None
    summary: Summary | None = None

    @property
    def residual(self) -> Tensor:
        return self.cells.values - self.expected

    def refilled(self) -> Tensor:
        """x = w y + (1 − w) x̂, after which the doubted cells move to their posterior mean."""
        filled = self.expected.lerp(self.cells.values, self.trust)
        if self.model is None:
            return filled
        return filled + self.model.posterior_move(filled - self.filled, self.trust, _SOLVER_STEPS)


def robust_weights(cells: Cells, residual: Tensor, scale: Tensor) -> Tensor:
    """The trust w = 1 / (1 + (|residual| / 3.5 s)⁵) where a cell is observed, and 0 elsewhere."""
    ratio = (residual.abs() / (OUTLIER_SCORE * scale)).clamp_max(_LARGEST_RATIO)
    return cells.observed / (1 + ratio.square().square() * ratio)


def is_inlier(residual: Tensor, scale: Tensor) -> Tensor:
    """Whether the score |residual| / s is at most 3.5, so that w ≥ ½. False at a gap."""
    return residual.abs() <= OUTLIER_SCORE * scale


class InitialLayer(nn.Module):
    """Judge each cell by its column alone: x̂ = 0, the column's median, and s = exp θ."""

    def __init__(self) -> None:
        super().__init__()
        self.log_scale = nn.Parameter(torch.zeros(()))

    def forward(self, cells: Cells, units: Units, orders: Pair[Order] | None = None) -> Belief:
        scale = self.log_scale.to(cells.values, non_blocking=True).exp()
        trust = robust_weights(cells, cells.values, scale)
        filled = cells.values * trust
        orders = orders or Pair(Order.of(filled, filled), Order.of(filled.T, filled.T))
        return Belief(cells, units, torch.zeros_like(filled), scale, trust, filled, orders)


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

    def weigh_rows(self, belief: Belief, columns: Columns, matrix: Tensor) -> tuple[Axis, Tensor]:
        """Their prior, with the deviation √(noise) · a learned factor; and their cells' bias."""
        features = row_features(belief.cells, columns, belief.residual, belief.trust)
        factor, bias = self.rows(features, matrix)
        return Axis((features[:1].T / 2).exp() * factor, belief.orders.rows), bias

    def judge(
        self, belief: Belief, model: Gaussian, predicted: Tensor, summary: Summary, biases: Pair
    ) -> Belief:
        """`belief` has the old trust, and the new `filled`."""
        cells, noise = belief.cells, summary.noise
        columns = summary.columns._replace(noise=noise)
        proposals, sizes = cell_features(
            cells,
            belief.units,
            columns,
            model,
            belief.orders,
            belief.filled,
            predicted,
            belief.trust,
        )
        noise_features = torch.cat([noise.log() / 2 + 0.5, (noise / summary.columns.noise).log()])
        gates, logs = self.cells(
            proposals, sizes, biases.rows, biases.cols + self.noise(noise_features), belief.orders
        )
        expected = predicted.addcmul((gates * proposals).sum(0), noise / 3)
        residual, (above, below, tied, floor) = cells.values - expected, logs
        side = below.lerp(above, residual.detach().sign().clamp_min(0)).addcmul(tied, cells.tied)
        scale = side.exp() * (noise + (floor + _FLOOR).exp())
        trust = robust_weights(cells, residual, scale)
        return replace(
            belief, expected=expected, scale=scale, trust=trust, model=model, summary=summary
        )


class Layer(Judge):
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

    def forward(self, belief: Belief, for_others: bool = False, reorder: bool = True) -> Belief:
        """`for_others` keeps the precision on the columns even if they are the long side.

        Without `reorder`, the orders of the axes are not measured again.
        """
        cells, trust, residual, orders = belief.cells, belief.trust, belief.residual, belief.orders
        filled, (m, n) = _clipped(belief.refilled(), cells, trust), trust.shape
        columns = column_features(cells, belief.units, residual, trust)
        matrix = matrix_features(cells, belief.units, columns, residual, trust, orders)
        rows, row_bias = self.weigh_rows(belief, columns, matrix)

        # What was filled in has no noise of its own, and the ridge makes up for it.
        ridge = min(m, n) + max(m, n) * (1 - trust.detach().mean())
        factor, column_bias = self.columns(columns.features, matrix)
        prior = Axis(ridge.sqrt() * columns.noise.T * factor, orders.cols)
        model = Gaussian.fit(filled, rows, prior, transposed=m < n and not for_others)
        predicted = filled - model.residual()

        noise = column_noise(cells.values - predicted, trust).detach()
        summary = Summary(belief.units, columns, matrix, orders, model.columns, noise)
        belief = replace(belief, filled=filled)
        belief = self.judge(belief, model, predicted, summary, Pair(row_bias, column_bias))
        return replace(belief, orders=model.orders()) if reorder else belief


def _clipped(filled: Tensor, cells: Cells, trust: Tensor) -> Tensor:
    """Near the range of each column's trusted cells: what is filled in must not run away."""
    trusted = (cells.values * trust).detach()
    return filled.clamp(_REACH * trusted.amin(0) - 1, _REACH * trusted.amax(0) + 1)
