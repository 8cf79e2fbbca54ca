"""How large the residuals of the clean entries are, when most entries may not be clean."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lrpca.kernels import Pair, sort_rows

_BINS_PER_OCTAVE = 4
_OCTAVES = (-70, 50)
_BINS = _BINS_PER_OCTAVE * (_OCTAVES[1] - _OCTAVES[0])
_EDGES = 2.0 ** (_OCTAVES[0] + np.arange(_BINS + 1) / _BINS_PER_OCTAVE)
_WIDEST_TAP = 2 * _BINS_PER_OCTAVE * 4


class Peak(NamedTuple):
    """The peak that clean entries make around zero in the histogram of the residuals."""

    deviation: float
    share: float


@lru_cache(maxsize=1)
def _taps() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """ψ², ψ' - 1 and ψ'² - 1 of Tukey's biweight, for the bins just under a window's edge."""
    ratio = 2.0 ** (-(np.arange(_WIDEST_TAP) + 0.5) / _BINS_PER_OCTAVE)
    slack = 1 - ratio**2
    slope = slack * (5 * slack - 4)
    return (ratio * slack**2) ** 2, slope - 1, slope**2 - 1


def find_peak(residuals: Tensor, free_share: float = 0.0) -> Peak:
    """Find the window in which a robust fit would be most precise, and measure what lies in it.

    An M-estimate's variance is Σψ² / (Σψ')². A flat floor of outliers adds to the first sum only,
    so the best window is the one that just holds the peak, even if that is a tenth of the entries.
    A fit can zero `free_share` of the residuals whatever the data, so that many are discounted.
    """
    sizes = np.abs(residuals.detach().cpu().numpy()).astype(np.float64)
    octaves = np.log2(np.clip(sizes, _EDGES[0], _EDGES[-2])) - _OCTAVES[0]
    histogram = np.bincount((octaves * _BINS_PER_OCTAVE).astype(np.intp), minlength=_BINS)
    within = histogram.cumsum()
    energy, slope, slope_energy = (np.convolve(histogram, tap)[:_BINS] for tap in _taps())
    discount = min(2 * free_share, 0.5) * len(sizes)
    evidence = within + slope - 3 * np.sqrt(np.abs(within + slope_energy)) - discount
    # The small extra term keeps a window far wider than the peak from looking free of cost.
    variance = (energy + 1e-4 * within) * _EDGES[1:] ** 2 / np.maximum(evidence, 1e-3) ** 2
    variance[evidence <= 0] = np.inf
    window = _EDGES[1 + variance.argmin()] if evidence.max() > 0 else math.inf

    inside = sizes[sizes <= window]
    deviation = float(np.partition(inside, len(inside) // 2)[len(inside) // 2]) / 0.6745
    if deviation > 0:
        # Take away the floor of outliers, as high as it is just beyond the peak.
        for _ in range(2):
            edge = 3 * deviation
            inside = sizes[sizes <= edge]
            floor = min(np.count_nonzero(sizes <= 2 * edge) - len(inside), 0.6 * len(inside))
            clean = len(inside) - floor
            energy_inside = np.square(inside).sum() - floor * edge**2 / 3
            deviation = math.sqrt(max(energy_inside / clean / 0.973, (deviation / 1.5) ** 2))
        return Peak(deviation, clean / len(sizes))
    return Peak(0.0, np.count_nonzero(sizes == 0) / len(sizes))


def line_quantiles(residuals: Pair, level: float, skip: Pair | None = None) -> Pair:
    """For each line of `Observations.line_residuals`, the quantile of the magnitudes.

    The smallest `skip` (a share, for each line) are left out first. A line with no sample gets the
    median of the others.
    """
    skips = (0.0, 0.0) if skip is None else skip
    return Pair(*(_quantiles(lines, level, s) for lines, s in zip(residuals, skips, strict=True)))


def _quantiles(lines: Tensor, level: float, skip: Tensor | float) -> Tensor:
    ordered = sort_rows(lines.abs())
    has_gaps = bool(ordered[:, -1].isnan().any())
    present = (
        (ordered == ordered).sum(1) if has_gaps else lines.new_full((len(lines),), lines.shape[1])
    )
    position = torch.minimum(present * (skip + (1 - skip) * level), present - 1).clamp_min(0)
    quantiles = ordered.gather(1, position.long()[:, None])[:, 0]
    return quantiles.where(present > 0, quantiles.nanmedian()) if has_gaps else quantiles
