"""The peak that clean entries make around zero in the histogram of the residuals.

An M-estimate's variance is Σψ² / (Σψ')². A flat floor of outliers adds to the first sum only, so
the window in which a robust fit is most precise is the one that just holds the peak, even if that
is a tenth of the entries.
"""

import math

import torch
from torch import Tensor

from lrpca.kernels.reference.dense import pull_and_weight
from lrpca.kernels.reference.quantiles import median
from lrpca.kernels.scalars import Scalar, scalar
from lrpca.kernels.spec import Influence, Pair, Survey

# Magnitudes are counted in bins a quarter of an octave wide. Many ratios are exactly 1, which is
# the middle of a bin so that rounding cannot move them.
LOWEST, BINS = -70.125, 480
# ψ², ψ' − 1 and ψ'² − 1 of Tukey's biweight, for the bins just under the edge of its window.
_RATIOS = [2.0 ** (-(back + 0.5) / 4) for back in range(32)]
_SLOPES = [(1 - x**2) * (1 - 5 * x**2) for x in _RATIOS]
TAPS = torch.tensor(
    [[x**2 * (1 - x**2) ** 4, s - 1, s**2 - 1] for x, s in zip(_RATIOS, _SLOPES, strict=True)],
    dtype=torch.float64,
    device="cpu",
)
# Narrow windows are favoured, by the root of their width: a fit in one sharpens its peak.
COSTS = torch.tensor(
    [2.0 ** (2.5 * ((edge + 1) / 4 + LOWEST)) for edge in range(BINS)],
    dtype=torch.float64,
    device="cpu",
)
# Each residual in a window adds at least this to Σψ², so that no window has a variance of 0.
LEAST_ENERGY = 1e-4
# So many standard errors are taken off Σψ', lest a chance cluster pass for a peak.
DOUBT = 2.5
# The most of the residuals within 3 deviations that may be put down to the floor of outliers.
MOST_FLOOR = 0.6
# Of a standard normal number: the median of its size, and its variance once cut at 3.
GAUSSIAN_MEDIAN, GAUSSIAN_VARIANCE_WITHIN_3 = 0.6745, 0.973
# One refinement divides the deviation by no more, since the floor is only an estimate.
MOST_NARROWING = 1.5


def survey(residuals: Tensor, at: Pair, quantiles: Pair, floor: Scalar, discount: Scalar) -> Survey:
    """Quantiles and magnitudes are taken to be at least `floor`. NaN counts for nothing."""
    lines = Pair(*(side.clamp_min(floor) for side in quantiles))
    ratios = residuals.abs().clamp_min(floor) / _larger_at(lines, at)
    deviation, clean = measure(ratios, discount)
    deviation = deviation.clamp_min(1.0).to(ratios.dtype)
    inside, near = ((ratios <= reach * deviation).sum(-1, True) for reach in (3, 9))
    scales = Pair(*(side * deviation for side in lines))
    worst = torch.maximum(*(side.double().square().mean(-1, True) for side in scales)).sqrt()
    found = (deviation, typical_of(scales), worst, clean, inside, near)
    return Survey(scales, *(scalar(x.to(ratios.dtype)) for x in found))


def typical_of(scales: Pair) -> Tensor:
    """The upper median, on the side where it is larger."""
    return -torch.minimum(median(-scales.rows), median(-scales.cols))


def _larger_at(lines: Pair, at: Pair) -> Tensor:
    """For each entry, the larger number of its row and its column."""
    return lines.rows.index_select(-1, at.rows).maximum(lines.cols.index_select(-1, at.cols))


def measure(residuals: Tensor, discount: Scalar) -> tuple[Tensor, Tensor]:
    """The deviation of the peak, and how many residuals are in it, as a last axis of length 1.

    A fit can zero some residuals whatever the data, so `discount` of them count for nothing.
    """
    present = residuals == residuals
    sizes = residuals.abs().double()
    bins = (4 * (sizes.log2() - LOWEST)).nan_to_num(0.0).clamp(0, BINS - 1).long()
    histogram = bins.new_zeros(*bins.shape[:-1], BINS)
    histogram = histogram.scatter_add(-1, bins, present.long()).double()
    within = histogram.cumsum(-1)
    taps, costs = (table.to(sizes.device, non_blocking=True) for table in (TAPS, COSTS))
    windows = torch.nn.functional.pad(histogram, (len(taps) - 1, 0)).unfold(-1, len(taps), 1)
    energy, slope, slope_energy = (windows @ taps.flip(0)).unbind(-1)
    evidence = within + slope - DOUBT * (within + slope_energy).abs().sqrt() - discount
    variance = (LEAST_ENERGY * within + energy) * costs / evidence**2
    least, best = variance.where((within > discount) & (evidence > 0), math.inf).min(-1, True)
    half = within.gather(-1, best).where(least < math.inf, within[..., -1:]) / 2

    middle = (within < half).sum(-1, True)
    beyond = (within.gather(-1, middle) - half) / histogram.gather(-1, middle).clamp_min(1)
    deviation = 2 ** ((middle + 1 - beyond) / 4 + LOWEST) / GAUSSIAN_MEDIAN
    for _ in range(2):
        ratios = sizes / deviation
        inside, near = ((ratios <= reach).sum(-1, True).double() for reach in (3, 6))
        # Take away the floor of outliers, as high as it is just beyond the peak.
        floor = torch.minimum(near - inside, MOST_FLOOR * inside)
        clean = (inside - floor).clamp_min(1)
        variance = (ratios.where(ratios <= 3, 0).square().sum(-1, True) - 3 * floor) / clean
        deviation = (
            deviation * (variance / GAUSSIAN_VARIANCE_WITHIN_3).clamp_min(MOST_NARROWING**-2).sqrt()
        )
    return deviation.where(middle > 0, 0), clean.where(middle > 0, histogram[..., :1])


def mean_influence(residuals: Tensor, at: Pair, influence: Influence) -> tuple[Scalar, Scalar]:
    pull, weight = pull_and_weight(residuals, _larger_at(influence.threshold, at), influence)
    count = (residuals == residuals).sum(-1, True).clamp_min(1)
    return scalar(pull.square().sum(-1, True) / count), weight.sum(-1, True) / count
