"""Keeping a constant column from being thrown out as outliers.

It is a component that lives in few columns, and to a threshold that looks like gross error.
"""

import torch
from torch import Tensor

from lrpca.core.dense import DenseObservations
from lrpca.core.observations import Observations
from lrpca.kernels import Influence, Pair, Sums

_WIDE_OPEN = 100.0


class _Trusting(DenseObservations):
    levels: Pair
    """The size of the value that fills each line, as stored; 0 for lines that vary."""

    def sweep(self, factors: Pair, influence: Influence, probes: Pair, features: Pair) -> Sums:
        influence = influence._replace(threshold=spared(self, influence.threshold))
        return super().sweep(factors, influence, probes, features)


def spared(data: Observations, threshold: Pair) -> Pair:
    """`threshold` raised clear of the constant lines, for a method that makes its own passes."""
    if not isinstance(data, _Trusting):
        return threshold
    sides = zip(data.levels, data.gain, data.gain.swap(), strict=True)
    least = (_WIDE_OPEN * level * own * other.max() for level, own, other in sides)
    return Pair(*map(torch.maximum, threshold, least))


def trusting_constant_lines(data: Observations, rank: int | None) -> Observations:
    """For solvers: the same data, in which no entry of a long constant line is an outlier."""
    if type(data) is not DenseObservations or data._constant is None or rank == 1:
        return data
    levels = Pair(*(_levels(data, data._constant[side], side) for side in (0, 1)))
    if not (levels.rows.any() or levels.cols.any()):
        return data
    trusting = _Trusting.__new__(_Trusting)
    vars(trusting).update(vars(data), levels=levels)
    return trusting


def _levels(data: DenseObservations, suspected: Tensor, side: int) -> Tensor:
    levels = data.filled(0.0)[side]
    if data.shape[side] <= data.shape[1 - side] and suspected.any():
        lines = data._whole_lines(suspected.nonzero()[:, 0], side).detach()
        highest, lowest = lines.nan_to_num(-torch.inf).amax(1), lines.nan_to_num(torch.inf).amin(1)
        levels[suspected] = highest.abs().where(highest == lowest, 0.0)
    return levels
