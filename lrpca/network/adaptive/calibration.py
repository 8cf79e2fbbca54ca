"""The statistics of the residual that a layer's learned values multiply."""

import math
from typing import NamedTuple

import torch

from lrpca.core import factors as algebra
from lrpca.core.lines import line_quantiles
from lrpca.core.noise import find_peak
from lrpca.core.observations import Observations, Sample
from lrpca.kernels import Pair

# Lines are measured at this quantile of their clean entries, from a sample that puts _ORDER
# entries under it. It stays among the clean ones in a line with three times fewer than is usual.
_LEVEL = 0.3
_ORDER = 14
_LEAST_CLEAN = 0.04


class Calibration(NamedTuple):
    scales: Pair
    """Clean residuals at (i, j) have a deviation of about max(scales.rows[i], scales.cols[j])."""
    typical: float
    """The median of the scales."""
    worst: float
    """Their root mean square, which a few lagging lines dominate."""
    clean: float
    """The share of the observed entries that look clean."""
    crowding: float
    """How many residuals lie just beyond the clean ones, for each clean one."""
    scarcity: float
    """The root of the unknowns of a short line over its clean entries."""


def sample_size(clean: float) -> int:
    return 2 ** math.ceil(math.log2(_ORDER / (_LEVEL * clean)))


def calibrate(data: Observations, factors: Pair, clean: float) -> Calibration:
    """Measure the residual. `clean` is the share of clean entries as last measured.

    One scale for the whole matrix would collapse while a few lines are still far off, and lock
    them out as outliers.
    """
    rank, sample = algebra.rank_of(factors), data.sample
    lines = data.line_residuals(factors, sample_size(clean))
    # Where zeros abound a fit matches them long before it matches the rest, so they are no guide.
    zeros = 1 - int(sample.values.count_nonzero()) / len(sample.values)
    if 0.1 < zeros < 1:
        values = data.line_residuals(data.nothing, sample_size(clean))
        lines = Pair(*(e.where(y != 0, torch.nan) for e, y in zip(lines, values, strict=True)))
        sample = Sample(*(column[sample.values != 0] for column in sample))
    # A line can fit `rank` of its entries whatever they are, so those say nothing of its error.
    skip = Pair(*((rank / count).clamp_max(0.5) for count in data.counts))
    floor = max(torch.finfo(data.dtype).eps / 4 * algebra.rms(factors), 1e-25)
    quantiles = Pair(*(q.clamp_min(floor) for q in line_quantiles(lines, _LEVEL * clean, skip)))

    with torch.no_grad():
        sizes = sample.residual(factors).abs()
        ratios = sizes.clamp_min(floor) / torch.maximum(
            quantiles.rows.index_select(0, sample.rows), quantiles.cols.index_select(0, sample.cols)
        )
    peak = find_peak(ratios, data.free_share(rank))
    deviation = max(peak.deviation, 1.0)
    inside, near = (int(torch.count_nonzero(ratios <= reach * deviation)) for reach in (3, 9))
    scales = Pair(*(side * deviation for side in quantiles))
    clean = min(max(peak.share, _LEAST_CLEAN), 1.0)
    return Calibration(
        scales=scales,
        typical=max(side.detach().median().item() for side in scales),
        worst=max(side.detach().double().square().mean().item() for side in scales) ** 0.5,
        clean=clean,
        crowding=min((near - inside) / max(inside, 1), 1.0),
        scarcity=min(math.sqrt(max(rank, 1) * max(data.shape) / (clean * data.count)), 0.7),
    )
