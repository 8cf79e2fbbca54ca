"""How large the residual is in each row and in each column. A line is either."""

from collections.abc import Iterable

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.observations import Observations
from lrpca.kernels import Pair
from lrpca.kernels.ratios import ratios_beyond_chance
from lrpca.kernels.scalars import Scalar, at_least, at_most, beside

# Of a line's clean entries. Outliers can raise a high quantile and luck can sink a low one. So a
# line is large only if its low quantile is, and small only if its high quantile is.
LOW, HIGH = 0.3, 0.6
# Entries of each line, which give its median to about a tenth.
_MEDIAN_SAMPLE = 128


def line_quantiles(
    data: Observations,
    factors: Pair,
    size: int,
    level: Scalar,
    skip: Iterable[Tensor | float] = (0.0, 0.0),
) -> Pair:
    """`Observations.quantiles` on both sides, with the smallest `skip` (a share) left out first."""
    levels = (level_after(share, level) for share in skip)
    return Pair(*(data.quantiles(factors, size, side, [at])[0] for side, at in enumerate(levels)))


def median_residuals(data: Observations, factors: Pair) -> Pair:
    """The median of |Y − L Rᵀ| in each row and in each column, over sampled observed entries."""
    return line_quantiles(data, factors, _MEDIAN_SAMPLE, 0.5)


def level_after(skipped: Tensor | float, level: Scalar) -> Scalar:
    """The level among all entries, of the quantile at `level` among those that are not skipped."""
    return skipped * (1 - level) + level


def fitted_shares(data: Observations, rank: int) -> list[Tensor | float]:
    """A line can fit `rank` of its entries whatever they are, so those say nothing of its error."""
    counts = data.shape[::-1] if data.complete else data.counts
    return [at_most(rank / at_least(count, 1), 0.5) for count in counts]


@torch.no_grad()
def line_ratios(
    data: Observations, factors: Pair, size: int, clean: Scalar, least: float = 1.0
) -> Pair:
    """How many times larger than is typical the residuals of each row and of each column are.

    The size of entry (i, j) goes as the product of its two ratios. `clean` is the share of entries
    that are not outliers. A ratio under `least`, or one that a sample of `size` entries could show
    by chance, comes back as 1.
    """
    ratios = []
    levels = [beside(factors.rows, share * clean) for share in (LOW, HIGH)]
    # The longer lines go first, because theirs are the surer figures.
    first = int(data.shape[0] >= data.shape[1])
    for side in (first, 1 - first):
        # Zeros in the data itself say nothing of its size.
        quantiles = data.quantiles(factors, size, side, levels, nonzero=True)
        ratio, uneven = ratios_beyond_chance(quantiles, levels, data.counts[side], size, least)
        ratios.append(ratio)
        if side == first and uneven:
            gain = Pair(ratio.reciprocal(), torch.ones_like(data.gain[1 - side]))
            gain = gain.swap() if side else gain
            data, factors = data.rescaled(gain), algebra.scaled(factors, gain)
    return Pair(*ratios).swap() if first else Pair(*ratios)
