"""How large the residual is in each row and in each column. A line is either."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from lrpca.core import factors as algebra
from lrpca.core.observations import Observations
from lrpca.kernels import Pair, sort_rows


def line_quantiles(
    residuals: Pair, level: float, skip: Iterable[Tensor | float] | None = None
) -> Pair:
    """For each line of `Observations.line_residuals`, the quantile of the magnitudes.

    The smallest `skip` (a share, for each line) are left out first. A line with no sample gets the
    median of the others.
    """
    levels = (s * (1 - level) + level for s in skip or (0.0, 0.0))
    return Pair(*(_quantiles(lines, at)[0] for lines, at in zip(residuals, levels, strict=True)))


def _without_zeros(lines: Tensor) -> Tensor:
    """Zeros in the data itself say nothing of its size."""
    return lines if lines.abs().amin() > 0 else lines.where(lines != 0, torch.nan)


def _quantiles(lines: Tensor, *levels: Tensor | float) -> list[Tensor]:
    ordered = sort_rows(lines.abs())
    has_gaps = bool(ordered[:, -1].isnan().any())
    if not has_gaps and all(isinstance(level, float) for level in levels):
        width = ordered.shape[1]
        return [ordered[:, min(int(width * level), width - 1)] for level in levels]
    present = torch.full_like(ordered[:, 0], ordered.shape[1])
    if has_gaps:
        present = present - ordered.isnan().sum(1)
    found = []
    for level in levels:
        position = torch.minimum(present * level, present - 1).clamp_min(0)
        sizes = ordered.gather(1, position.long()[:, None])[:, 0]
        if has_gaps:
            sizes = sizes.where(present > 0, sizes.detach().nanmedian().nan_to_num(1.0))
        found.append(sizes)
    return found


@torch.no_grad()
def line_ratios(
    data: Observations, factors: Pair, size: int, clean: float, least: float = 1.0
) -> Pair:
    """How many times larger than is typical the residuals of each row and of each column are.

    The size of entry (i, j) goes as the product of its two ratios. `clean` is the share of entries
    that are not outliers. A ratio under `least`, or one that a sample of `size` entries could show
    by chance, comes back as 1.
    """
    ratios = list(data.filled(1.0))
    # Outliers can raise a high quantile and luck can sink a low one. So a line is large only if
    # its low quantile is, and small only if its high quantile is.
    levels = (0.3 * clean, 0.6 * clean)
    # The longer lines go first, because theirs are the surer figures.
    first = int(data.shape[0] >= data.shape[1])
    for side in (first, 1 - first):
        lines = _without_zeros(data.line_residuals(factors, size)[side])
        logs = torch.stack(_quantiles(lines, *levels)).log()
        signs = logs.new_tensor([[1.0], [-1.0]])
        excess = (signs * (logs - logs.median(1, keepdim=True).values)).clamp_min(1e-9)
        under = logs.new_tensor(levels)[:, None] * data.counts[side].clamp(1, size)
        chance_squared = (9 / under).clamp_min(math.log(least) ** 2)
        ratios[side] = (signs * (excess - chance_squared / excess).clamp_min(0)).sum(0).exp()
        if side == first and (ratios[side] != 1).any():
            gain = algebra.reciprocal(Pair(*ratios))
            data, factors = data.rescaled(gain), algebra.scaled(factors, gain)
    return Pair(*ratios)
