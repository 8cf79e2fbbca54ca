"""A check on hidden cells, for a matrix with many gaps.

There a cell bears on what is filled in beside it, and so on its own prediction. Only cells that
the layers were not shown give an honest noise, and tell how far the gaps can be filled at all.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lrpca.core.algebra.sampling import gaussian
from lrpca.network.covariance import tiles
from lrpca.network.covariance.layers import is_inlier
from lrpca.network.covariance.model import CovarianceNetwork
from lrpca.network.covariance.sample import runs

# A matrix with a smaller share of its cells is checked.
WELL_OBSERVED = 0.7
# A standard normal number is over this one time in ten.
_HIDDEN = 1.28
# Fewer give no slope to go by, and the gaps then get their columns' means.
_FEWEST_HIDDEN = 20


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


@torch.no_grad()
def check(network: CovarianceNetwork, matrix: Tensor, band: tiles.Band) -> Check | None:
    """Hide a tenth of the good cells, of a part if the matrix is large, and solve again."""
    (m, n), observed = matrix.shape, matrix == matrix
    if observed.count_nonzero() >= WELL_OBSERVED * m * n:
        return None
    good = is_inlier(matrix - band.expected, band.scale)
    mean = (matrix.where(good, band.expected) * observed).sum(0) / observed.sum(0)

    part = runs(m, n).to(matrix.device), slice(tiles.group_width(m))
    values, good, shown = matrix[part], good[part], band.expected[part]
    hidden = good & (gaussian(len(values), values.shape[1], values) > _HIDDEN)
    again = tiles.predict(network, values.masked_fill(hidden, torch.nan)).expected
    centre = values.where(good & ~hidden, torch.nan).nanmean(0)
    spread = (values.where(good, torch.nan) - centre).square().nanmean(0).sqrt()
    hidden &= spread > 0
    truth, guess, own = (((x - centre) / spread)[hidden] for x in (values, again, shown))
    share = _supported_share(truth, guess)
    noise = (values - centre.lerp(again, share))[hidden].double().square().mean().sqrt()
    optimism = (truth - share * guess).abs().mean() / (truth - own).abs().mean()
    return Check(mean, share, noise.nan_to_num().item(), max(1.0, optimism.item()))


def _supported_share(truth: Tensor, guess: Tensor) -> float:
    """The slope of one on the other, less its standard error, from 0 to 1."""
    energy = guess.square().sum()
    if len(truth) < _FEWEST_HIDDEN or not energy > 0:
        return 0.0
    slope = truth @ guess / energy
    return (slope - ((truth - slope * guess) * guess).norm() / energy).clamp(0, 1).item()
