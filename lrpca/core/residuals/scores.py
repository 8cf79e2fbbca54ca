"""Residuals in units of the noise at their row and column."""

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.observations import Observations
from lrpca.core.residuals.bias import unbiased_shares
from lrpca.core.residuals.lines import line_ratios
from lrpca.core.residuals.noise import noise_of
from lrpca.core.tolerance import WINDOW
from lrpca.kernels import Pair
from lrpca.kernels.scalars import beside

# In deviations. Gaussian noise goes past it at one entry in 2000.
OUTLIER_SCORE = 3.5
# The entries that a line's noise is measured on, and the share of them that is taken for clean.
_LINE_SAMPLE, CLEAN = 1024, 0.9
# The audit lets a line have some of its clean entries outside its window.
_SLACK = 2.5


def are_outliers(scores: Tensor) -> Tensor:
    """A missing entry, whose score is NaN, is not one."""
    return scores > OUTLIER_SCORE


@torch.no_grad()
def noise_terms(data: Observations, factors: Pair, resolution: Pair, exact: bool) -> Pair:
    """The local noise for `Observations.scores`, with `factors` in the input's units.

    It is never taken to be so small that an entry within the tolerance is an outlier. The
    tolerance at (i, j) is `resolution.rows[i] * resolution.cols[j]`.
    """
    least = Pair(resolution.rows, resolution.cols * (_SLACK * WINDOW / OUTLIER_SCORE))
    sides = zip(least, least if exact else _local_noise(data, factors), strict=True)
    return Pair(*(torch.stack(terms).movedim(0, -1) for terms in sides))


def _local_noise(data: Observations, factors: Pair) -> Pair:
    """A figure for each row and each column, whose product is the noise in the input's units."""
    factors = algebra.scaled(Pair(*(factor.nan_to_num() for factor in factors)), data.gain)
    ratios = line_ratios(data, factors, _LINE_SAMPLE, CLEAN)
    gain = algebra.reciprocal(ratios)
    noise = beside(gain.rows, noise_of(data.rescaled(gain), algebra.scaled(factors, gain)))
    # A line that is all off to one side is wrong, not noisy.
    ratios = Pair(*map(torch.mul, ratios, unbiased_shares(data, factors)))
    return Pair(ratios.rows * noise / data.gain.rows, ratios.cols / data.gain.cols)
