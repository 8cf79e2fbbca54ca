"""What a layer does to one block of rows. None of it needs another block or process."""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from lrpca import kernels
from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra.sampling import spread_indices
from lrpca.core.residuals.lines import level_after
from lrpca.kernels import Influence, Matrix, Pair
from lrpca.kernels.reference import gram
from lrpca.kernels.reference.quantiles import sort_rows
from lrpca.network.adaptive.newton import line_weights, own_gram_moves, prior_of
from lrpca.network.adaptive.statistics import LEVEL, ResidualStats

# A row is measured on a sample that has this many entries under its quantile.
_ORDER = 16
_AT_LEVEL = NormalDist().inv_cdf((1 + LEVEL) / 2)
# Past this rank, a Gram matrix for each row costs far more than the rest of the pass.
_MOST_GRAM_RANK = 32
# A fit may take so many zeros for outliers, for each other entry that it explains.
_MOST_DROPOUTS = 3
# Under this share of what is usual, an estimate or a leverage is as good as zero.
_FAINT = 0.1
# This share of the least leverage is taken to come from the mean alone.
_OF_THE_MEAN = 0.9
# If no entry's leverage is over this, for each clean one, all rows have nearly one Gram matrix.
_SMALL_LEVERAGE = 0.05
# Of that of a row with no outlier. The few entries that a far-off row keeps are a poor guide.
_LEAST_CURVATURE = 0.2


class RightFactor(NamedTuple):
    """The right factor, prepared once for all the blocks of a layer."""

    factor: Tensor
    weighted: Tensor
    features: Tensor
    inverse: Tensor | None
    """Of the Gram matrix that all rows share, or None if each gets its own."""
    prior: Tensor
    informative: Tensor
    """The columns in which an error in a row would show."""

    @staticmethod
    def of(pilot_factors: Pair, stats: ResidualStats, share: float) -> "RightFactor":
        left, right = pilot_factors
        weights = line_weights(stats.scales.cols, stats.typical)[:, None]
        weighted, rank = right * weights, right.shape[1]
        inverse = gram.inverse(weighted.T @ right)
        leverage = (weighted @ inverse * right).sum(1, keepdim=True)
        prior, informative = prior_of(left, stats.typical), _informative(right)
        if rank > _MOST_GRAM_RANK or leverage.max() < _SMALL_LEVERAGE * share * stats.clean:
            return RightFactor(
                right, weighted, leverage / max(rank, 1), inverse, prior, informative
            )
        products = algebra.outer_products(right) * weights
        return RightFactor(right, weighted, products, None, prior, informative)


def _informative(right: Tensor) -> Tensor:
    """Dead columns, and those that hold only the mean, are fitted long before the rest."""
    leverage = torch.linalg.qr(right).Q.square().sum(1)
    beyond = leverage - _OF_THE_MEAN * leverage.min()
    columns = (beyond >= _FAINT * beyond.mean()).nonzero()[:, 0]
    enough = len(columns) >= _ORDER + 2 * right.shape[1]
    return columns if enough else torch.arange(len(right), device=right.device)


class Block:
    """Some rows, with the number of entries observed in each."""

    def __init__(self, matrix: Matrix, counts: Tensor) -> None:
        self.matrix, self.counts = matrix, counts
        self.nothing = Pair(*(side.new_empty(len(side), 0) for side in matrix.gain))

    def scales(self, left: Tensor, right: RightFactor, clean: float) -> Tensor:
        """The deviation of each row's clean residuals; zero if none of them was sampled."""
        values, _, gain = self.matrix
        fewest = self.counts.where(self.counts > 0, math.inf).min().item()
        size = math.ceil(_ORDER / (LEVEL * clean) * values.shape[1] / fewest)
        cols = right.informative[
            spread_indices(len(right.informative), max(size, 1)).to(values.device)
        ]
        lines = values[:, cols]
        scaled = lines * gain.rows[:, None] * gain.cols[cols]
        sizes = torch.addmm(scaled, left, right.factor[cols].T, alpha=-1).abs_()
        # A fit matches zeros long before it matches the rest, so they are no guide.
        sizes = sort_rows(sizes.masked_fill_(lines == 0, torch.nan))
        # A row can fit as many entries as the rank, whatever they are.
        counts = self.counts * (len(right.informative) / values.shape[1])
        skip = (left.shape[1] / counts.clamp_min(1)).clamp_max(0.5)
        position = (sizes == sizes).sum(1) * level_after(skip, LEVEL * clean)
        return sizes.gather(1, position.long()[:, None])[:, 0].nan_to_num(0.0) / _AT_LEVEL

    def row_moves(self, left: Tensor, right: RightFactor, influence: Influence) -> Tensor:
        """The weighted least-squares correction to each row of the left factor."""
        pull, weight = self._row_sums(
            Pair(left, right.factor), influence, right.weighted, right.features
        )
        if right.inverse is not None:
            observed = self.counts[:, None] / len(right.factor)
            return pull @ right.inverse / weight.clamp_min(_LEAST_CURVATURE * observed + 1e-12)
        return own_gram_moves(left, pull, weight, right.prior)

    def column_sums(
        self, factors: Pair, influence: Influence, weights: Tensor, inverse: Tensor
    ) -> list[Tensor]:
        """This block's share of each column's pull and curvature, and of their common terms."""
        weighted = factors.rows * weights[:, None]
        leverage = (weighted @ inverse * factors.rows).sum(1, keepdim=True)
        probes, features = (Pair(side, self.nothing.cols) for side in (weighted, leverage))
        pull, weight = kernels.sweep(self.matrix, factors, influence, probes, features)
        return [pull.cols, weight.cols, weighted.T @ factors.rows, leverage.sum()]

    def count_within(self, factors: Pair, window: Pair) -> Tensor:
        """Each row's residuals that are within the `window` of their row or of their column."""
        ones = torch.ones_like(window.cols)[:, None]
        return self._row_sums(factors, Influence(window, 0.0), self.nothing.cols, ones)[1][:, 0]

    def zero_rows(self, factors: Pair) -> Tensor:
        """Those that are zeros and outliers. `scales` skips zeros, so their fit goes astray."""
        rows = (2 * (self.matrix.values == 0).sum(1) > self.counts).nonzero()[:, 0]
        values, fit = self.scaled(rows), factors.rows[rows] @ factors.cols.T
        explained = (values - fit).abs() < 0.5 * values.abs()
        denied = (values == 0) & (fit.square() > _FAINT**2 * fit.square().mean(1, keepdim=True))
        return rows[denied.sum(1) > _MOST_DROPOUTS * explained.sum(1)]

    def scaled(self, rows: Tensor) -> Tensor:
        values, _, gain = self.matrix
        return values[rows] * gain.rows[rows, None] * gain.cols

    def _row_sums(
        self, factors: Pair, influence: Influence, probes: Tensor, features: Tensor
    ) -> tuple[Tensor, Tensor]:
        pairs = (Pair(self.nothing.rows, side) for side in (probes, features))
        pull, weight = kernels.sweep(self.matrix, factors, influence, *pairs)
        return pull.rows, weight.rows
