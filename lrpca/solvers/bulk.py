"""Telling the components of a low-rank matrix from those that noise and outliers leave."""

import math
from collections.abc import Callable

from torch import Tensor

from lrpca.core.data.observations import Observations
from lrpca.kernels import Pair
from lrpca.solvers.cutoff import LINE_SAMPLE
from lrpca.solvers.truncation import Svd

# A line with more than this many times the median energy is badly fitted, not merely noisy.
_MOST_PER_MEDIAN = 10.0
# A component sits on one line if that line holds over this share of its energy, and also this many
# times an even share, which on a short side a true component can reach by chance.
_ONE_LINE_SHARE, _EVEN_SHARES = 0.3, 20

Kept = Callable[[Tensor, Tensor], Tensor]


def below(residuals: Tensor, threshold: Tensor) -> Tensor:
    return residuals.where(residuals.abs() <= threshold, 0.0)


def noise_edge(
    data: Observations, factors: Pair, thresholds: Pair, kept: Kept = below, capped: bool = False
) -> float:
    """The spectral norm of noise with the energy that thresholding leaves in each line, over p.

    For even noise it is the norm of a row plus that of a column; heavy lines count for more,
    unless their energy is `capped`.
    """
    typical, heaviest = 0.0, 0.0
    samples = data.line_residuals(factors, LINE_SAMPLE)
    for side, lines in enumerate(samples):
        threshold = thresholds[side].clamp_min(thresholds[1 - side].median())
        pulls = kept(lines.nan_to_num(0.0), threshold[:, None])
        sampled = (lines == lines).sum(1).clamp_min(1)
        energy = pulls.square().sum(1).double() * data.counts[side] / sampled
        if capped:
            energy = energy.clamp_max(_MOST_PER_MEDIAN * energy.median())
        if energy.any():
            typical += math.sqrt((energy.square().sum() / energy.sum()).item())
            heaviest = max(heaviest, math.sqrt(energy.max().item()))
    return max(typical, heaviest) / data.share


def is_spread(svd: Svd) -> Tensor:
    """False for a component that sits on one row or column, as one made of outliers does."""
    rows, cols = (
        side.square().amax(0) < max(_ONE_LINE_SHARE, _EVEN_SHARES / len(side))
        for side in (svd.u, svd.v)
    )
    return rows & cols
