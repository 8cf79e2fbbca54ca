"""Bringing columns to one unit, and what is known of each before any fit.

The layers hold a stack of m × n matrices as (batch, n, m), so that the cells of a column lie side
by side in memory. A number for each column is then (batch, n, 1), and for each row (batch, 1, m).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardshrink, hardtanh, pad

from lrpca.kernels.reference.quantiles import sort_rows
from lrpca.network.covariance.algebra import constant

# The quantiles that show the networks each column's range and skew, short of its outliers.
_LEVELS = (0.04, 0.15, 0.85, 0.96)
# The deviation of a Gaussian over its median absolute deviation.
_MAD_TO_DEVIATION = 1.4826
# The median distance from the centre, over its lowest fifth. More, and most are absurd values.
_WIDEST = 20.0
# In spreads. Further out, a value is only known to be absurd, and its square must stay finite.
FARTHEST = 1e6
# In spreads. Closer values count as one, so that rounding in float64 does not undo a tie.
SAME = 1e-9
# How many of the commonest values are looked for, and how often one must occur.
_TIES, _LEAST_TIES = 4, 3


class Units(NamedTuple):
    """Each field has a row for each column of the matrix."""

    centre: Tensor
    spread: Tensor
    """Zero for a constant column, and for an empty one."""
    quantiles: Tensor
    ties: Tensor
    """The commonest values, in the column's unit."""
    tied_shares: Tensor
    """Their shares of the column, or zero if they hardly repeat."""

    @staticmethod
    def of(columns: Tensor) -> "Units":
        """`columns` is (..., n, m), with NaN at its gaps."""
        # Gaps come last, and one more stands after each column.
        ordered = pad(sort_rows(columns.nan_to_num(math.inf)), (0, 1), value=math.inf)
        present = ordered < math.inf
        count = present.sum(-1, keepdim=True).to(columns.dtype)
        places = torch.arange(ordered.shape[-1], device=columns.device)
        found = ordered.gather(-1, _ranks(count, (0.5, *_LEVELS))).nan_to_num(posinf=0.0)
        centre, quantiles = found.split([1, len(_LEVELS)], -1)
        distance = (ordered - centre).abs()
        with torch.no_grad():
            rough = _spread(distance, count, places, 0.0)
        spread = _spread(distance, count, places, SAME * rough)

        ordered = _standardised(ordered.where(present, centre), centre, spread)
        goes_on = (ordered.diff() <= SAME) & present[..., 1:]
        starts = (places * ~pad(goes_on, (1, 0))).cummax(-1).values
        runs = (1 + places - starts)[..., :-1] * ~goes_on
        lengths, ends = pad(runs, (0, _TIES)).topk(_TIES)
        shares = lengths * (lengths >= _LEAST_TIES) / count.clamp_min(1)
        ties = pad(ordered, (0, _TIES)).gather(-1, ends) * (shares > 0)
        return Units(centre, spread, _standardised(quantiles, centre, spread), ties, shares)

    def cells(self, columns: Tensor) -> "Cells":
        observed = columns == columns
        values = _standardised(columns.where(observed, self.centre), self.centre, self.spread)
        with torch.no_grad():
            ties = self.ties.where(self.tied_shares > 0, math.inf)
            nearest = (values[..., None, :] - ties[..., None]).abs_().amin(-2)
        return Cells(values, observed.to(values), ((nearest <= SAME) & observed).to(values))

    def restored(self, values: Tensor) -> Tensor:
        return self.centre.addcmul(values, self.spread)


class Cells(NamedTuple):
    """A matrix in the units of its columns."""

    values: Tensor
    """Zero where missing."""
    observed: Tensor
    """1 or 0."""
    tied: Tensor
    """1 where a cell has one of the commonest values of its column, such as 0 or 255."""


def as_columns(matrices: Tensor) -> Tensor:
    """(..., m, n) as the layers hold it: float64 stays, and all else becomes float32."""
    dtype = torch.float64 if matrices.dtype == torch.float64 else torch.float32
    return matrices.reshape(-1, *matrices.shape[-2:]).mT.to(dtype).contiguous()


def column_range(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the largest cell of each: equal if it is constant, reversed if it is empty."""
    return matrix.nan_to_num(math.inf).amin(-2), matrix.nan_to_num(-math.inf).amax(-2)


def _spread(distance: Tensor, count: Tensor, places: Tensor, near: Tensor | float) -> Tensor:
    """Where most cells are `near` the centre, the others set it, by their size and their share.

    The k nearest cells are neighbours in the sorted column, so `distance` needs no second sort.
    """
    alike = (distance <= near).sum(-1, keepdim=True)
    varying, distance = count - alike, distance[..., None, :]
    last = ((alike + _ranks(varying, (0.2, 0.5)))[..., None] + places).clamp_max(len(places) - 1)
    reach = distance.maximum(distance.expand_as(last).gather(-1, last)).min(-1).values
    low, middle = reach.nan_to_num(posinf=0.0).split(1, -1)
    return middle.minimum(_WIDEST * low) * _MAD_TO_DEVIATION * (varying / count.clamp_min(1)).sqrt()


def _standardised(values: Tensor, centre: Tensor, spread: Tensor) -> Tensor:
    values = (values - centre) / spread.where(spread > 0, 1.0)
    return hardshrink(hardtanh(values, -FARTHEST, FARTHEST), SAME)


def _ranks(count: Tensor, levels: tuple[float, ...]) -> Tensor:
    """The places of these quantiles among `count` sorted cells, the same in every dtype."""
    last = (count - 1).clamp_min(0).float()
    return (last * constant(levels, last)).round().long()
