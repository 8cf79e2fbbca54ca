"""Lines whose residuals lie to one side: they have a level of their own, and are not just noisy."""

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra.regression import median_size
from lrpca.core.data.observations import Observations
from lrpca.kernels import Pair

# The entries sampled from each line. A side with more lines than this is not looked at.
_SAMPLE, _MOST_LINES = 128, 1 << 14
# The least mean sign of a biased line's residuals, as it stands and in its standard errors.
_LEAST_BIAS, _SURE = 0.4, 4.5
# In roundings of an entry. Smaller residuals may lean for no cause in the data.
_ROUNDINGS = 100
# A level counts if taking it out leaves under this share of the line's residual.
WORTHWHILE = 0.7


@torch.no_grad()
def biased_lines(data: Observations, factors: Pair, side: int) -> tuple[Tensor, Tensor]:
    """The rows (side 0) or columns with residuals mostly of one sign, and a sample of those."""
    if data.shape[side] > _MOST_LINES:
        return data.sample.rows[:0], data.nothing[side]
    residuals = data.side_residuals(factors, _SAMPLE, side)
    count = (residuals == residuals).sum(1).float()
    lean = residuals.nan_to_num().sign().sum(1).abs()
    rounding = _ROUNDINGS * torch.finfo(data.dtype).eps * algebra.rms(factors)
    lines = leans_too_far(lean, count).nonzero()[:, 0]
    lines = lines[median_size(residuals[lines]) > rounding] if len(lines) else lines
    return lines, residuals[lines]


def leans_too_far(lean: Tensor, count: Tensor) -> Tensor:
    """Of lines in which one sign outnumbers the other by `lean`, among `count` residuals."""
    return (lean > _LEAST_BIAS * count) & (lean**2 > _SURE**2 * count)


@torch.no_grad()
def unbiased_shares(data: Observations, factors: Pair) -> Pair:
    """For each line, the share of its residual that is left without its bias. Mostly that is 1."""
    shares = data.filled(1.0)
    for side in () if data.stacked else (0, 1):  # A matrix with such a line is solved alone.
        lines, residuals = biased_lines(data, factors, side)
        if len(lines):
            about = residuals - residuals.nanmedian(1, keepdim=True).values
            left = median_size(about) / median_size(residuals)
            shares[side][lines] = left.where(left < WORTHWHILE, 1.0)
    return shares
