"""The statistics of the residual that a layer's learned values multiply."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.observations import Observations
from lrpca.core.residuals.lines import fitted_shares, level_after, line_ratios
from lrpca.core.residuals.noise import discounted
from lrpca.kernels import Pair
from lrpca.kernels.reference.peak import typical_of
from lrpca.kernels.reference.quantiles import row_quantiles, smooth_quantile, weighted_median
from lrpca.kernels.residuals import survey
from lrpca.kernels.scalars import Scalar, at_least, at_most, beside, on_host
from lrpca.kernels.spec import Survey

# Lines are measured at this quantile of their clean entries, from a sample that puts _ORDER
# entries under it. It stays among the clean ones in a line with three times fewer than is usual.
LEVEL = 0.3
_ORDER = 14
# The least share of clean entries that samples are sized for.
_LEAST_CLEAN = 0.04
# Before there is a fit, a narrow peak is only the data's own small values: this share is left out.
FIRST_DISCOUNT = 0.12
# Once there is a fit, zeros abound if under this share of the entries are anything else.
_MANY_ZEROS = 0.9
# No deviation is taken for less than this share of a rounding, nor so small as to underflow.
_OF_A_ROUNDING, _LEAST_SCALE = 0.25, 1e-25
# A larger `sampling_error` counts as this one, so that the layers never extrapolate far.
_MOST_SAMPLING_ERROR = 0.6
# Lines are brought to one size only if they differ by more than this. Blocks of outliers inflate
# their lines a little, and should not be shrunk until they pass for data.
UNEVEN = 2.5
# Gains last for a whole stage, so after the first they get a sample this many times as large.
_CAREFUL = 4
# `measure_smoothly` rounds to one part in so many.
_STEPS = 64


class ResidualStats(NamedTuple):
    """A low quantile of |Y − X| in each line, scaled by the width of the clean entries' peak."""

    scales: Pair
    """Clean residuals at (i, j) have a deviation of about max(scales.rows[i], scales.cols[j])."""
    typical: Scalar
    """The median of the scales."""
    worst: Scalar
    """Their root mean square, which a few lagging lines dominate."""
    clean: Scalar
    """The share of the observed entries that look clean."""
    near_misses: Scalar
    """How many residuals lie just beyond the clean ones, for each clean one."""
    sampling_error: Scalar
    """√(rank / clean entries) of a short line: the error of its fit, in deviations of the noise."""

    def on_host(self) -> "ResidualStats":
        return ResidualStats(self.scales, *on_host(*self[1:]))


def sample_size(clean: Scalar) -> int:
    """The entries of each line to measure, for a share of clean ones that is on the host."""
    clean = clean.median().item() if isinstance(clean, Tensor) else clean
    return int(2 ** math.ceil(math.log2(_ORDER / (LEVEL * clean))))


def measure(data: Observations, factors: Pair, clean: Scalar, rms: Scalar = None) -> ResidualStats:
    """Measure the residual. `clean` is the share of clean entries as last measured.

    `rms` is that of the product, if it is known.
    """
    return measure_on_device(data, factors, clean, sample_size(clean), rms).on_host()


def measure_on_device(
    data: Observations, factors: Pair, clean: Scalar, size: int, rms: Scalar = None
) -> ResidualStats:
    """As `measure`, on `size` entries a line and with no wait for a device.

    One scale for the whole matrix would collapse while a few lines are still far off, and lock
    them out as outliers.
    """
    rank = algebra.rank_of(factors)
    levels, floor, discount = _terms(data, factors, clean, rms)
    # Where zeros abound a fit matches them long before the rest, so they are a poor guide.
    if 0 < data.nonzero_share < (_MANY_ZEROS if rank else 1):
        sides = (_beyond_zeros(data, factors, size, side, at) for side, at in enumerate(levels))
        count = len(data.nonzero_sample.values)
        found = survey(data.nonzero_sample, factors, Pair(*sides), floor, discount * count)
    else:
        count = data.sample_count
        found = data.survey(factors, size, levels, floor, discount * count)
    return _summary(data, rank, found, count)


def measure_smoothly(data: Observations, factors: Pair, clean: Scalar) -> ResidualStats:
    """As `measure_on_device`, for a stack, and with a gradient that is the true one.

    Counts jump whenever one residual crosses an edge. So what comes of them is rounded, and then
    seldom moves at all. What does move is a smooth quantile of each line.
    """
    (levels, floor, discount), count = _terms(data, factors, clean, None), data.sample_count
    lines = data.line_residuals(factors, sample_size(1.0))
    quantiles = Pair(*map(smooth_quantile, lines, levels))
    found = survey(data.sample, factors, quantiles, floor, discount * count)
    rounding = _rounded(found.deviation.log2()).exp2() / found.deviation
    scales = Pair(*(side * rounding for side in found.scales))
    found = found._replace(scales=scales, typical=typical_of(scales))
    stats = _summary(data, algebra.rank_of(factors), found, count)
    tail, error = _rounded(stats.near_misses ** (1 / 3)) ** 3, _rounded(stats.sampling_error)
    return stats._replace(clean=_rounded(stats.clean), near_misses=tail, sampling_error=error)


def _rounded(value: Tensor) -> Tensor:
    return (value * _STEPS).round() / _STEPS


def _terms(
    data: Observations, factors: Pair, clean: Scalar, rms: Scalar
) -> tuple[list[Scalar], Scalar, Scalar]:
    """The level of each side's quantiles, the least scale, and the share to discount."""
    rank, level = algebra.rank_of(factors), beside(factors.rows, LEVEL * clean)
    levels = [level_after(share, level) for share in fitted_shares(data, rank)]
    floor = least_scale(data.dtype, algebra.rms_scalar(factors) if rms is None else rms)
    return levels, floor, discounted(data.free_share(rank) if rank else FIRST_DISCOUNT)


def least_scale(dtype: torch.dtype, rms: Scalar) -> Scalar:
    return at_least(torch.finfo(dtype).eps * _OF_A_ROUNDING * rms, _LEAST_SCALE)


def _summary(data: Observations, rank: int, found: Survey, count: Scalar) -> ResidualStats:
    # For each entry of a short line.
    unknowns = beside(found.scales.rows, max(rank, 1) * max(data.shape) / data.count)
    count = beside(found.scales.rows, count)
    clean = at_most(at_least(at_least(found.clean, 1.0) / count, _LEAST_CLEAN), 1.0)
    return ResidualStats(
        scales=found.scales,
        typical=found.typical,
        worst=found.worst,
        clean=clean,
        near_misses=at_most((found.near - found.inside) / at_least(found.inside, 1.0), 1.0),
        sampling_error=at_most((unknowns / clean) ** 0.5, _MOST_SAMPLING_ERROR),
    )


def equilibrated(
    data: Observations, factors: Pair, clean: Scalar, units: Pair | None = None
) -> tuple[Pair, Observations, ResidualStats]:
    """Gains that bring the residual's lines to one size, the data under them, and its statistics.

    `units` are the gains that did so for the data itself, once those are known.
    """
    size = sample_size(clean) * (1 if units is None else _CAREFUL)
    gain = algebra.reciprocal(line_ratios(data, factors, size, clean, UNEVEN))
    if units is not None:
        # A line that is fitted well must not be magnified until it takes the fit over.
        most = (UNEVEN * side.clamp_min(1) for side in units)
        gain = Pair(*map(torch.minimum, gain, most))
    view = data.rescaled(gain)
    return gain, view, measure(view, algebra.scaled(factors, gain), clean)


def _beyond_zeros(data: Observations, factors: Pair, size: int, side: int, level: Scalar) -> Tensor:
    """Each line's quantile of the residuals where the data is not zero."""
    (of_all,) = data.quantiles(factors, size, side, [level])
    values, lines = (data.side_residuals(f, size, side) for f in (data.nothing, factors))
    (rest,) = row_quantiles(lines.where(values != 0, torch.nan), [level])
    # But in a line that is truly zero, all the rest are outliers. Most lines may be such.
    usual = weighted_median(rest, (values.abs() > 0).sum(1))
    return rest.minimum(of_all.maximum(2 * usual))
