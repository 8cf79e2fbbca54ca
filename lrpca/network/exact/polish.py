"""Mending the few rows and columns that the layers have left far off. None of it is learned."""

import torch

from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra import regression
from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.embedding import Embedding
from lrpca.core.data.observations import Observations
from lrpca.core.driver.audit import locked_on_zeros
from lrpca.core.residuals.bias import WORTHWHILE, biased_lines
from lrpca.core.residuals.noise import noise_of
from lrpca.kernels import Influence, Pair
from lrpca.kernels.thin import shrinking_gains
from lrpca.network.exact.components import most_rank
from lrpca.network.exact.state import AdaptiveState

# Of the size of the estimate. With more noise, a line that is far off may be just a noisy one.
_NOISELESS = 1e-4
# An entry is fitted within so many deviations, or roundings, or this share of the estimate's size.
_DEVIATIONS, _ROUNDINGS, _FINEST = 10, 100, 1e-9
# A line is stuck if it fits under this share of what the median line does.
STUCK = 0.6
# The entries of biased lines that may be copied.
_MOST_COPIED = 1 << 24


def finished(data: Observations, state: AdaptiveState) -> AdaptiveState:
    if not isinstance(data, DenseObservations) or isinstance(data, Embedding):
        return state.but(finished=True)
    factors, stage = state.factors, state.stage
    if not factors.rows.requires_grad:
        # The stage's gain evens out the residual, so it would hide the very lines that are stuck.
        gain = shrinking_gains(factors, stage.units)
        refitted = _with_stuck_lines_refitted(data.rescaled(gain), algebra.scaled(factors, gain))
        factors = algebra.unscaled(refitted, gain)
    for side in (1, 0):
        if algebra.rank_of(factors) < most_rank(data, stage.rank_bound):
            factors = _with_offsets(data, factors, side)
    return state.at(algebra.scaled(factors, stage.gain), finished=True)


@torch.no_grad()
def _with_stuck_lines_refitted(data: DenseObservations, factors: Pair) -> Pair:
    """Without noise, a line that stays far off has locked on entries that agree by chance.

    With the other factor known it is a small problem of its own, and the right answer is the one
    that fits the most entries.
    """
    rank, size = algebra.rank_of(factors), algebra.rms(factors)
    noise = noise_of(data, factors)
    if rank > regression.MOST_RANK or not noise < _NOISELESS * size:
        return factors
    rounding = _ROUNDINGS * torch.finfo(data.dtype).eps
    window = max(_DEVIATIONS * noise, rounding * size, _FINEST * size)
    fitted = Influence(data.filled(window), 0.0)
    counts = data.sweep(factors, fitted, data.nothing, data.filled(1.0, 1)).weight
    for side in (0, 1):
        own, basis, count = factors[side], factors[1 - side], counts[side][:, 0]
        share = count / data.counts[side]
        stuck = (share < STUCK * share.median()) | (count <= rank + 1)
        lines = (stuck | locked_on_zeros(data, factors, side, count, fitted)).nonzero()[:, 0]
        if regression.are_worth_refitting(len(lines), len(count), basis):
            values = data.scaled_lines(lines, side)
            # Lost values that were stored as 0 would draw the search to a line of zeros.
            few = 2 * (values == 0).sum(1) < data.counts[side][lines]
            values = values.masked_fill(few[:, None] & (values == 0), torch.nan)
            best = regression.consensus_fit(values, basis, own[lines], window)
            factors = _with_side(own.index_copy(0, lines, best), basis, side)
    return factors


def _with_offsets(data: DenseObservations, factors: Pair, side: int) -> Pair:
    """One more component for lines at a level of their own, like pressures among centred columns.

    That level lives in too few lines for a spectrum to show it, and passes for their noise.
    """
    lines, _ = biased_lines(data, factors, side)
    if not 0 < len(lines) * data.shape[1 - side] <= _MOST_COPIED:
        return factors
    values, constant = data.scaled_lines(lines, side), data.gain[1 - side]
    basis = torch.cat([factors[1 - side], constant[:, None] / constant.max()], 1)
    own = torch.cat([factors[side], torch.zeros_like(factors[side][:, :1])], 1)
    with torch.no_grad():
        fitted = regression.cauchy_fit(values.double(), basis.double()).to(own)
        new, old = (regression.median_size(values - z @ basis.T) for z in (fitted, own[lines]))
        better = new < WORTHWHILE * old
    if not better.any():
        return factors
    return _with_side(own.index_copy(0, lines[better], fitted[better]), basis, side)


def _with_side(own: torch.Tensor, other: torch.Tensor, side: int) -> Pair:
    return Pair(other, own) if side else Pair(own, other)
