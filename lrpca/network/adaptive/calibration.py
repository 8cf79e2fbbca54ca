"""The statistics of the residual that a layer's learned values multiply."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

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
_FIRST_DISCOUNT = 0.12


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
    # A line can fit `rank` of its entries whatever they are, so those say nothing of its error.
    skip: list[Tensor | float] = [min(rank / length, 0.5) for length in reversed(data.shape)]
    if not data.complete:
        skip = [(rank / count).clamp_max(0.5) for count in data.counts]
    floor = max(torch.finfo(data.dtype).eps / 4 * algebra.rms(factors), 1e-25)
    quantiles = line_quantiles(lines, _LEVEL * clean, skip)
    if 0 < int(sample.values.count_nonzero()) < (0.9 if rank else 1) * len(sample.values):
        # Where zeros abound a fit matches them long before the rest, so they are a poor guide.
        values = data.line_residuals(data.nothing, sample_size(clean))
        lines = Pair(*(e.where(y != 0, torch.nan) for e, y in zip(lines, values, strict=True)))
        sample = Sample(*(column[sample.values != 0] for column in sample))
        # But in a line that is truly zero, all the rest are outliers.
        sides = zip(quantiles, line_quantiles(lines, _LEVEL * clean, skip), strict=True)
        quantiles = Pair(*(rest.minimum(q.maximum(2 * rest.median())) for q, rest in sides))
    quantiles = Pair(quantiles.rows.clamp_min(floor), quantiles.cols.clamp_min(floor))

    with torch.no_grad():
        ratios = sample.residual(factors).abs_().clamp_min_(floor) / larger_at(quantiles, sample)
    ratios = ratios.cpu()
    # Before there is a fit, a narrow peak is only the data's own small values.
    peak = find_peak(ratios, data.free_share(rank) if rank else _FIRST_DISCOUNT)
    deviation = max(peak.deviation, 1.0)
    inside, near = (np.count_nonzero(ratios.numpy() <= reach * deviation) for reach in (3, 9))
    scales = Pair(quantiles.rows * deviation, quantiles.cols * deviation)
    on_host = [side.numpy(force=True).astype(np.float64) for side in scales]
    clean = min(max(peak.share, _LEAST_CLEAN), 1.0)
    return Calibration(
        scales=scales,
        typical=max(float(np.partition(side, len(side) // 2)[len(side) // 2]) for side in on_host),
        worst=max(math.sqrt(np.square(side).sum() / len(side)) for side in on_host),
        clean=clean,
        crowding=min(float(near - inside) / max(float(inside), 1.0), 1.0),
        scarcity=min(math.sqrt(max(rank, 1) * max(data.shape) / (clean * data.count)), 0.6),
    )


def larger_at(lines: Pair, sample: Sample) -> Tensor:
    """For each entry of the sample, the larger of the values of its row and of its column."""
    return lines.rows.index_select(0, sample.rows).maximum(lines.cols.index_select(0, sample.cols))
