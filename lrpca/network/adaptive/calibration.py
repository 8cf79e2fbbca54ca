"""The statistics of the residual that a layer's learned values multiply."""

import math
from typing import NamedTuple

import torch

from lrpca.core import factors as algebra
from lrpca.core.lines import fitted_shares, line_quantiles
from lrpca.core.noise import discounted
from lrpca.core.observations import Observations
from lrpca.kernels import Pair, row_quantiles, survey
from lrpca.kernels.figures import Figure, at_least, at_most, on_host

# Lines are measured at this quantile of their clean entries, from a sample that puts _ORDER
# entries under it. It stays among the clean ones in a line with three times fewer than is usual.
LEVEL = 0.3
_ORDER = 14
_LEAST_CLEAN = 0.04
_FIRST_DISCOUNT = 0.12


class Calibration(NamedTuple):
    scales: Pair
    """Clean residuals at (i, j) have a deviation of about max(scales.rows[i], scales.cols[j])."""
    typical: Figure
    """The median of the scales."""
    worst: Figure
    """Their root mean square, which a few lagging lines dominate."""
    clean: Figure
    """The share of the observed entries that look clean."""
    crowding: Figure
    """How many residuals lie just beyond the clean ones, for each clean one."""
    scarcity: Figure
    """The root of the unknowns of a short line over its clean entries."""

    def on_host(self) -> "Calibration":
        return Calibration(self.scales, *on_host(*self[1:]))


def sample_size(clean: float) -> int:
    return int(2 ** math.ceil(math.log2(_ORDER / (LEVEL * clean))))


def calibrate(data: Observations, factors: Pair, clean: float) -> Calibration:
    """Measure the residual. `clean` is the share of clean entries as last measured."""
    return measure(data, factors, clean, sample_size(clean)).on_host()


def measure(data: Observations, factors: Pair, clean: Figure, size: int) -> Calibration:
    """As `calibrate`, on `size` entries a line and with no wait for a device.

    One scale for the whole matrix would collapse while a few lines are still far off, and lock
    them out as outliers.
    """
    rank, sample = algebra.rank_of(factors), data.sample
    skip = fitted_shares(data, rank)
    quantiles = line_quantiles(data, factors, size, LEVEL * clean, skip)
    if 0 < data.nonzero_share < (0.9 if rank else 1):
        # Where zeros abound a fit matches them long before the rest, so they are a poor guide.
        sample = data.nonzero_sample
        sides = []
        for side, (share, of_all) in enumerate(zip(skip, quantiles, strict=True)):
            values, lines = (data.side_residuals(f, size, side) for f in (data.nothing, factors))
            level = share * (1 - LEVEL * clean) + LEVEL * clean
            (rest,) = row_quantiles(lines.where(values != 0, torch.nan), [level])
            # But in a line that is truly zero, all the rest are outliers.
            sides.append(rest.minimum(of_all.maximum(2 * rest.median())))
        quantiles = Pair(*sides)
    floor = at_least(torch.finfo(data.dtype).eps / 4 * algebra.rms_figure(factors), 1e-25)
    count = sample.values.shape[0]
    # Before there is a fit, a narrow peak is only the data's own small values.
    discount = discounted(data.free_share(rank) if rank else _FIRST_DISCOUNT) * count
    found = survey(sample.residual(factors), sample.rows, sample.cols, quantiles, floor, discount)
    clean = at_most(at_least(at_least(found.clean, 1.0) / count, _LEAST_CLEAN), 1.0)
    return Calibration(
        scales=Pair(*(side.clamp_min(floor).mul_(found.deviation) for side in quantiles)),
        typical=found.typical * found.deviation,
        worst=found.worst * found.deviation,
        clean=clean,
        crowding=at_most((found.near - found.inside) / at_least(found.inside, 1.0), 1.0),
        scarcity=at_most((max(rank, 1) * max(data.shape) / (clean * data.count)) ** 0.5, 0.6),
    )
