"""Residuals in units of the noise at their row and column."""

import math

import torch
from torch import Tensor

from lrpca.core.noise import line_quantiles
from lrpca.core.observations import Observations
from lrpca.kernels import Pair

OUTLIER_SCORE = 3.5
_LINE_SAMPLE = 1024


@torch.no_grad()
def local_noise(data: Observations, factors: Pair, noise: float) -> Tensor:
    """The noise of each entry: `noise` times a factor for its row and one for its column.

    Takes and returns the input's units.
    """
    scaled = Pair(*(f.nan_to_num() * g[:, None] for f, g in zip(factors, data.gain, strict=True)))
    ratios = data.filled(1.0)
    # The longer lines go first, because theirs are the surer figures.
    for side in (1, 0) if data.shape[0] >= data.shape[1] else (0, 1):
        even = data.rescaled(Pair(1 / ratios.rows, 1 / ratios.cols))
        shrunk = Pair(*(f / r[:, None] for f, r in zip(scaled, ratios, strict=True)))
        sizes = line_quantiles(even.line_residuals(shrunk, _LINE_SAMPLE), 0.3)[side]
        ratio = _credible_ratio(sizes, data.counts[side].clamp(1, _LINE_SAMPLE))
        ratios = Pair(ratio, ratios.cols) if side == 0 else Pair(ratios.rows, ratio)
    rows, cols = data.per_entry(ratios)
    return noise * rows * cols


def _credible_ratio(sizes: Tensor, counts: Tensor) -> Tensor:
    """Each size over the median, less what a sample of that count could show by chance."""
    typical = sizes.median()
    if not typical > 0:
        return torch.ones_like(sizes)
    excess = (sizes / typical).clamp_min(1e-6).log()
    chance = 2.5 * math.sqrt(0.7 / 0.3) / counts.sqrt()
    return (excess * (1 - (chance / excess) ** 2).clamp_min(0)).exp()
