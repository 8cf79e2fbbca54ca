"""A block of rows as observations of its own, on which the network's steps and the audit run."""

import torch
from torch import Tensor

from lrpca.core.data.dense import DenseObservations
from lrpca.kernels import Influence, Pair
from lrpca.kernels.samples import Sample

# A fit may take so many zeros for outliers, for each other entry that it explains.
_MOST_DROPOUTS = 3
# Under this share of its row's size, an estimate is as good as zero.
_FAINT = 0.1


class Block(DenseObservations):
    """No row is empty. Their entries were counted at the first read, which spares each a pass.

    One that is not to be `measured` draws no sample, and serves only for passes.
    """

    def __init__(self, values: Tensor, counts: Tensor, unit: float, measured: bool) -> None:
        self._row_counts, self._measured = counts, measured
        super().__init__(values, None, unit)

    def count_within(self, factors: Pair, window: Tensor) -> Tensor:
        """Each row's residuals that are within the `window` of their column."""
        limits = Influence(Pair(torch.zeros_like(self._row_counts), window), 0.0)
        ones = Pair(self.nothing.rows, torch.ones_like(window)[:, None])
        return self.sweep(factors, limits, self.nothing, ones).weight.rows[:, 0]

    def zero_rows(self, factors: Pair) -> Tensor:
        """Those of zeros and outliers. The statistics skip zeros, so their fit goes astray."""
        rows = (2 * (self.values == 0).sum(1) > self._row_counts).nonzero()[:, 0]
        values, fit = self.scaled_lines(rows, 0), factors.rows[rows] @ factors.cols.T
        explained = (values - fit).abs() < 0.5 * values.abs()
        denied = (values == 0) & (fit.square() > _FAINT**2 * fit.square().mean(1, keepdim=True))
        return rows[denied.sum(1) > _MOST_DROPOUTS * explained.sum(1)]

    def _draw_sample(self) -> Sample:
        nowhere = self._row_counts[:0].long()
        return (
            super()._draw_sample()
            if self._measured
            else Sample(nowhere, nowhere, self._row_counts[:0])
        )

    def _count_observed(self) -> Pair:
        """Only rows are judged in a block, so every column is given the mean count."""
        rows, n = self._row_counts, self.shape[1]
        return Pair(rows, (rows.sum() / n).repeat(n))
