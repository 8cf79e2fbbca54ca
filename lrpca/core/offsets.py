"""Lines that sit at a level of their own, such as one column of pressures among centred ones.

That level is a component which lives in too few lines for a spectrum to show it, and a fit takes
it for those lines' noise.
"""

import torch
from torch import Tensor

from lrpca.core import factors as algebra
from lrpca.core.dense import DenseObservations
from lrpca.core.observations import Observations
from lrpca.kernels import Pair

_SAMPLE = 128
_MOST_LINES, _MOST_ENTRIES = 1 << 14, 1 << 24
# Of the mean sign of a line's residuals, and in its standard errors.
_LEAST_BIAS, _SURE = 0.4, 4.5
_ROUNDS = 12
_WORTHWHILE = 0.7


@torch.no_grad()
def unbiased_shares(data: Observations, factors: Pair) -> Pair:
    """For each line, the share of its residual that is left without its bias. Mostly that is 1."""
    shares = data.filled(1.0)
    for side in (0, 1):
        lines, residuals = _biased(data, factors, side)
        if len(lines):
            about = residuals - residuals.nanmedian(1, keepdim=True).values
            left = _typical(about) / _typical(residuals)
            shares[side][lines] = left.where(left < _WORTHWHILE, 1.0)
    return shares


def with_offsets(data: DenseObservations, factors: Pair, most_rank: int) -> Pair:
    """The factors with a component for the levels of biased columns, and one for those of rows."""
    for side in (1, 0):
        if algebra.rank_of(factors) < most_rank:
            factors = _with_levels(data, factors, side)
    return factors


def _with_levels(data: DenseObservations, factors: Pair, side: int) -> Pair:
    lines, _ = _biased(data, factors, side)
    if not 0 < len(lines) * data.shape[1 - side] <= _MOST_ENTRIES:
        return factors
    own, other = factors[side], factors[1 - side]
    values = data.scaled_lines(lines, side)
    other = torch.cat([other, data.gain[1 - side][:, None] / data.gain[1 - side].max()], 1)
    own = torch.cat([own, torch.zeros_like(own[:, :1])], 1)
    with torch.no_grad():
        fitted = _robust_fit(values.double(), other.double()).to(own)
        better = _typical(values - fitted @ other.T) < _WORTHWHILE * _typical(
            values - own[lines] @ other.T
        )
    if not better.any():
        return factors
    own = own.index_copy(0, lines[better], fitted[better])
    return Pair(other, own) if side else Pair(own, other)


@torch.no_grad()
def _biased(data: Observations, factors: Pair, side: int) -> tuple[Tensor, Tensor]:
    """The lines whose residuals are mostly of one sign, and a sample of those."""
    if data.shape[side] > _MOST_LINES:
        return data.sample.rows[:0], data.nothing[side]
    residuals = data.side_residuals(factors, _SAMPLE, side)
    count = (residuals == residuals).sum(1)
    lean = residuals.nan_to_num().sign().sum(1).abs()
    rounding = 100 * torch.finfo(data.dtype).eps * algebra.rms(factors)
    lines = ((lean > _LEAST_BIAS * count) & (lean**2 > _SURE**2 * count)).nonzero()[:, 0]
    lines = lines[_typical(residuals[lines]) > rounding] if len(lines) else lines
    return lines, residuals[lines]


def _robust_fit(lines: Tensor, regressors: Tensor) -> Tensor:
    """Reweighted least squares with Cauchy's weights, from each line's median."""
    residuals = lines - lines.nanmedian(1, keepdim=True).values
    for _ in range(_ROUNDS):
        scale = 3 * _typical(residuals)[:, None] + 1e-12 * _typical(lines)[:, None]
        fitted = algebra.weighted_fit(lines, 1 / (1 + (residuals / scale).square()), regressors)
        residuals = lines - fitted @ regressors.T
    return fitted


def _typical(lines: Tensor) -> Tensor:
    return lines.abs().nanmedian(1).values
