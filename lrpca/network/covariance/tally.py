"""Sums over the judged cells, which give the noise and tell when the model does not fit."""

from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from lrpca.kernels.reference import row_blocks
from lrpca.network.covariance.layers import is_inlier
from lrpca.network.covariance.tiles import Band

# Training never has more faults than this.
_MOST_FLAGGED = 0.3
# Of the variance within the columns. With less, the columns' means would predict as well.
_LEAST_EXPLAINED = 0.02


class Tally(NamedTuple):
    """Sums over some rows. They add up over blocks and processes."""

    observed: Tensor
    good: Tensor
    """The cells that are not outliers, for each column; and sums over them."""
    squares: Tensor
    """Of the residuals."""
    values: Tensor
    value_squares: Tensor

    @staticmethod
    @torch.no_grad()
    def of(rows: Tensor, band: Band, origin: Tensor) -> "Tally":
        """`origin` is any row near the columns' means, which keeps the squares from cancelling."""
        residual = rows - band.expected
        good = is_inlier(residual, band.scale)
        residual, values = (x.where(good, 0.0).double() for x in (residual, rows - origin))
        terms = (rows == rows, good, residual.square(), values, values.square())
        return Tally(*(term.sum(-2).double() for term in terms))

    @staticmethod
    def of_matrix(matrix: Tensor, band: Band) -> "Tally":
        """Of a matrix, or of each in a batch. It is read in one wait, and lies on the host."""
        origin, whole = band.expected[..., :1, :], (matrix, *band)
        blocks = ([x[..., rows, :] for x in whole] for rows in row_blocks(matrix))
        total = reduce(Tally.plus, (Tally.of(rows, Band(*rest), origin) for rows, *rest in blocks))
        return Tally(*torch.stack(total).cpu())

    def members(self) -> list["Tally"]:
        return [Tally(*sums) for sums in zip(*self, strict=True)]

    def plus(self, other: "Tally") -> "Tally":
        return Tally(*map(torch.add, self, other))

    def noise(self) -> float:
        return (self.squares.sum() / self.good.sum().clamp_min(1)).sqrt().item()

    def doubt(self) -> str | None:
        flagged = 1 - (self.good.sum() / self.observed.sum()).item()
        if flagged > _MOST_FLAGGED:
            return (
                f"{flagged:.0%} of the cells are outliers, which is too many to believe; the data "
                "may mix unrelated groups of rows, or hold a code for missing values"
            )
        variation = self.value_squares - self.values.square() / self.good.clamp_min(1)
        left = (self.squares / variation)[variation > 0]
        if len(left) and left.clamp_max(1).mean() > 1 - _LEAST_EXPLAINED:
            return (
                "the rows and columns share next to no pattern, so each cell is compared with "
                "little more than the usual values of its column"
            )
        return None
