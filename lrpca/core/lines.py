"""How large the residual is in each row and in each column. A line is either."""

import math

import torch
from torch import Tensor

from lrpca.core import factors as algebra
from lrpca.core.observations import Observations
from lrpca.kernels import Pair, sort_rows


def line_quantiles(residuals: Pair, level: float, skip: Pair | None = None) -> Pair:
    """For each line of `Observations.line_residuals`, the quantile of the magnitudes.

    The smallest `skip` (a share, for each line) are left out first. A line with no sample gets the
    median of the others.
    """
    skips = (0.0, 0.0) if skip is None else skip
    return Pair(*(_quantiles(lines, level, s) for lines, s in zip(residuals, skips, strict=True)))


def without_zeros(lines: Tensor) -> Tensor:
    """Zeros in the data itself say nothing of its size."""
    return lines if lines.all() else lines.where(lines != 0, torch.nan)


def _quantiles(lines: Tensor, level: float, skip: Tensor | float) -> Tensor:
    ordered = sort_rows(lines.abs())
    has_gaps = bool(ordered[:, -1].isnan().any())
    present = torch.full_like(ordered[:, 0], ordered.shape[1])
    if has_gaps:
        present = present - ordered.isnan().sum(1)
    position = torch.minimum(present * (skip + (1 - skip) * level), present - 1).clamp_min(0)
    quantiles = ordered.gather(1, position.long()[:, None])[:, 0]
    if has_gaps:
        return quantiles.where(present > 0, quantiles.detach().nanmedian().nan_to_num(1.0))
    return quantiles


@torch.no_grad()
def line_ratios(
    data: Observations, factors: Pair, size: int, level: float, least: float = 1.0
) -> Pair:
    """How many times larger than is typical the residuals of each row and of each column are.

    The size of entry (i, j) goes as the product of its two ratios. A ratio under `least`, or one
    that a sample of `size` entries could show by chance, comes back as 1.
    """
    ratios = list(data.filled(1.0))
    # The longer lines go first, because theirs are the surer figures.
    for side in (1, 0) if data.shape[0] >= data.shape[1] else (0, 1):
        lines = data.line_residuals(factors, size)[side]
        sizes = _quantiles(without_zeros(lines), level, 0.0)
        excess = (sizes / sizes.median()).log()
        chance = 2.5 * math.sqrt((1 - level) / level) / data.counts[side].clamp(1, size).sqrt()
        credible = 1 - (chance.clamp_min(math.log(least)) / excess) ** 2
        ratios[side] = (excess * credible.clamp_min(0)).exp()
        if side == (data.shape[0] >= data.shape[1]):
            gain = algebra.reciprocal(Pair(*ratios))
            data, factors = data.rescaled(gain), algebra.scaled(factors, gain)
    return Pair(*ratios)
