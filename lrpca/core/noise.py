"""How large the residuals of the clean entries are, when most entries may not be clean."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from torch import Tensor


_BINS_PER_OCTAVE = 4
_OCTAVES = (-70, 50)
_BINS = _BINS_PER_OCTAVE * (_OCTAVES[1] - _OCTAVES[0])
_EDGES = 2.0 ** (_OCTAVES[0] + np.arange(_BINS + 1) / _BINS_PER_OCTAVE)
_WIDEST_TAP = 2 * _BINS_PER_OCTAVE * 4


class Peak(NamedTuple):
    """The peak that clean entries make around zero in the histogram of the residuals."""

    deviation: float
    share: float
    free_share: float

    @property
    def noise(self) -> float:
        """The deviation of the noise itself, of which the fit has taken up a part."""
        return self.deviation / math.sqrt(max(1 - self.free_share / self.share, 0.25))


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
    discount = min(1.25 * free_share, 0.5) * len(sizes)
    evidence = within + slope - 2.5 * np.sqrt(np.abs(within + slope_energy)) - discount
    # Narrow windows are favoured, by the root of their width: a fit made in one sharpens its peak.
    variance = (energy + 1e-4 * within) * _EDGES[1:] ** 2.5 / np.maximum(evidence, 1e-3) ** 2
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
        return Peak(deviation, clean / len(sizes), free_share)
    return Peak(0.0, np.count_nonzero(sizes == 0) / len(sizes), free_share)
