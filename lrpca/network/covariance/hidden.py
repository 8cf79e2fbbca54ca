"""A check on hidden cells, for a matrix with many gaps.

There a cell bears on what is filled in beside it, and so on its own prediction. Only cells that
the layers were not shown give an honest noise, and tell how far the gaps can be filled at all.
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from lrpca.core.algebra.sampling import gaussian
from lrpca.kernels.scalars import beside
from lrpca.network.covariance import tiles
from lrpca.network.covariance.layers import is_inlier
from lrpca.network.covariance.model import CovarianceNetwork
from lrpca.network.covariance.sample import runs

# A matrix with a smaller share of its cells is checked.
WELL_OBSERVED = 0.7
_HIDDEN_SHARE = 0.1
# Fewer hidden cells give nothing to go by.
FEWEST_HIDDEN = 20


class Check(NamedTuple):
    mean: Tensor
    """μ: of each column's observed cells, with its outliers repaired."""
    share: float
    """α: how much of x̂ − μ the hidden cells bear out."""
    noise: float
    """The root mean square error at the hidden cells."""
    optimism: float
    """How many times larger their errors are than when they were shown, and at least 1."""

    def filled(self, rows: Tensor, expected: Tensor) -> Tensor:
        """`expected`, with μ + α (x̂ − μ) at the gaps."""
        return expected.where(rows == rows, self.mean.lerp(expected, self.share))


def cells_to_hide(shape: Sequence[int], share: float, like: Tensor) -> Tensor:
    """True at about this share of the cells, and at the same ones every time."""
    draws = gaussian(shape[0], math.prod(shape[1:]), like)
    return draws.view(*shape) > NormalDist().inv_cdf(1 - share)


def check(network: CovarianceNetwork, matrix: Tensor, band: tiles.Band) -> Check | None:
    if (matrix == matrix).count_nonzero() >= WELL_OBSERVED * matrix.numel():
        return None
    return checks(network, matrix[None], tiles.Band(*(x[None] for x in band)))[0]


@torch.no_grad()
def checks(network: CovarianceNetwork, stack: Tensor, band: tiles.Band) -> list[Check]:
    """Hide a tenth of the good cells, of a part if the matrices are large, and solve again."""
    (m, n), observed = stack.shape[1:], stack == stack
    good = is_inlier(stack - band.expected, band.scale)
    means = (stack.where(good, band.expected) * observed).sum(1) / observed.sum(1)

    part = slice(None), beside(stack, runs(m, n)), slice(tiles.group_width(m))
    values, good, shown = stack[part], good[part], band.expected[part]
    hidden = good & cells_to_hide(values.shape[1:], _HIDDEN_SHARE, values)
    again = tiles.predict(network, values.masked_fill(hidden, torch.nan)).expected
    centre = values.where(good & ~hidden, torch.nan).nanmean(1, keepdim=True)
    spread = (values.where(good, torch.nan) - centre).square().nanmean(1, keepdim=True).sqrt()
    hidden &= spread > 0

    def total(cells: Tensor) -> Tensor:
        return cells.where(hidden, 0).sum((1, 2), keepdim=True)

    # The slope of the truth on the guess, less its standard error.
    truth, guess, own = ((x - centre) / spread for x in (values, again, shown))
    count, energy = hidden.sum((1, 2), keepdim=True), total(guess.square())
    slope = total(truth * guess) / energy
    share = slope - total(((truth - slope * guess) * guess).square()).sqrt() / energy
    share = share.clamp(0, 1).where((count >= FEWEST_HIDDEN) & (energy > 0), 0.0)
    noise = (total((values - centre.lerp(again, share)).double().square()) / count).sqrt()
    optimism = total((truth - share * guess).abs()) / total((truth - own).abs())
    found = torch.cat([share, noise.nan_to_num(), optimism], -1)[:, 0].tolist()
    return [Check(mean, a, b, max(1.0, c)) for mean, (a, b, c) in zip(means, found, strict=True)]
