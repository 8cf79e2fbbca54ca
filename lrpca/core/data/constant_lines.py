"""Keeping a constant column from being thrown out as outliers.

It is a component that lives in few columns, and to a threshold that looks like gross error.
"""

import torch
from torch import Tensor

from lrpca.core.algebra.sampling import spread_indices
from lrpca.core.copies import copy_as
from lrpca.core.data.dense import CONSTANT_SAMPLE, FEWEST_CONSTANT, DenseObservations
from lrpca.core.data.observations import Observations
from lrpca.kernels import Influence, Pair, Sums

# A constant line's threshold, in multiples of its value: no entry comes near it.
_WIDE_OPEN = 100.0
# A stuck sensor gives one value in this share of its entries.
_MOSTLY = 0.7
# Then at least this share of its entries should equal the one before.
STUCK_PAIRS = _MOSTLY**3
# In deviations. Spikes that agree so well with the signs of another line are events, not faults.
_ECHO = 4.0
# Limits on the work: lines that may be stuck, others to compare them with, and entries to copy.
_MOST_SUSPECTS, _WITNESSES, _MOST_COPIED = 128, 64, 1 << 26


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
    if type(data) is not DenseObservations or data.constant is None or rank == 1:
        return data
    levels = Pair(*(_levels(data, data.constant[side], side) for side in (0, 1)))
    if not (levels.rows.any() or levels.cols.any()):
        return data
    return copy_as(_Trusting, data, levels=levels)


def _levels(data: DenseObservations, suspected: Tensor, side: int) -> Tensor:
    levels = data.filled(0.0)[side]
    if data.shape[side] <= data.shape[1 - side] and suspected.any():
        lines = data.whole_lines(suspected.nonzero()[:, 0], side).detach()
        highest, lowest = lines.nan_to_num(-torch.inf).amax(1), lines.nan_to_num(torch.inf).amin(1)
        levels[suspected] = highest.abs().where(highest == lowest, 0.0)
    return levels


def without_spikes_in_constant_lines(data: Observations) -> Observations:
    """For solvers: a stuck sensor's line made constant, if no other line echoes its spikes."""
    if type(data) is not DenseObservations or not data.repeats or data.count > _MOST_COPIED:
        return data
    side = int(data.shape[1] <= data.shape[0])
    sampled = data.crossing_lines(CONSTANT_SAMPLE, side)[0].detach()
    steps = sampled.diff(dim=0)
    repeated, seen = (steps == 0).sum(0), (steps == steps).sum(0).float()
    suspects = (repeated >= STUCK_PAIRS * seen).nonzero()[:, 0]
    if not 0 < len(suspects) <= min(data.shape[side] / 2, _MOST_SUSPECTS):
        return data
    lines = data.whole_lines(suspects, side).detach()
    levels, stuck = _mode(lines)
    signs = (lines - levels).nan_to_num().sign() * stuck[:, None]
    if not signs.any():
        return data
    others = torch.cat(
        [suspects, spread_indices(data.shape[side], _WITNESSES).to(suspects)]
    ).unique()
    witnesses = data.whole_lines(others, side).detach()
    witnesses = (witnesses - witnesses.nanmedian(1, keepdim=True).values).nan_to_num().sign()
    # Among independent lines this is a standard normal number.
    echoes = (signs @ witnesses.T).abs() / (signs.abs() @ witnesses.abs().T).clamp_min(1).sqrt()
    alone = echoes.masked_fill(suspects[:, None] == others, 0).amax(1) < _ECHO
    mended = torch.where((signs != 0) & alone[:, None], levels, lines).to(data.values.dtype)
    values = data.values.index_copy(side, suspects, mended.T if side else mended)
    mask = None if data.mask is None else data.mask.contiguous()
    return data.with_values(values.contiguous(), mask)


def _mode(lines: Tensor) -> tuple[Tensor, Tensor]:
    """Each line's median, and whether that fills most of it. A fit matches zeros unaided."""
    levels = lines.nanmedian(1, keepdim=True).values
    enough = (_MOSTLY * (lines == lines).sum(1).float()).clamp_min(FEWEST_CONSTANT)
    filled = (lines == levels).sum(1) >= enough
    return levels, filled & (levels[:, 0] != 0)
