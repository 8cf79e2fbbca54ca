"""How large the residuals of the clean entries are, when most entries may not be clean."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from lrpca.kernels.jit import compiled

# Magnitudes are counted in bins a quarter of an octave wide.
_LOWEST, _HIGHEST = -70, 50
_EDGES = 2.0 ** np.arange(_LOWEST, _HIGHEST + 0.1, 0.25)
# ψ², ψ' − 1 and ψ'² − 1 of Tukey's biweight, for the bins just under the edge of its window.
_RATIO = 2.0 ** (-(np.arange(32) + 0.5) / 4)
_SLOPE = (1 - _RATIO**2) * (1 - 5 * _RATIO**2)
_TAPS = np.stack([_RATIO**2 * (1 - _RATIO**2) ** 4, _SLOPE - 1, _SLOPE**2 - 1], 1)
_GAUSSIAN_MEDIAN = 0.6745
_GAUSSIAN_VARIANCE_WITHIN_3 = 0.973


class Peak(NamedTuple):
    """The peak that clean entries make around zero in the histogram of the residuals."""

    deviation: float
    share: float
    free_share: float

    @property
    def noise(self) -> float:
        """The deviation of the noise itself, of which the fit has taken up a part."""
        return self.deviation / math.sqrt(max(1 - self.free_share / self.share, 0.25))


def find_peak(residuals: Tensor, free_share: float = 0.0) -> Peak:
    """Find the window in which a robust fit would be most precise, and measure what lies in it.

    An M-estimate's variance is Σψ² / (Σψ')². A flat floor of outliers adds to the first sum only,
    so the best window is the one that just holds the peak, even if that is a tenth of the entries.
    A fit can zero `free_share` of the residuals whatever the data, so that many are discounted.
    """
    sizes = np.abs(residuals.numpy(force=True), dtype=np.float64)
    deviation, clean = _measure(sizes, min(1.25 * free_share, 0.5) * len(sizes))
    return Peak(deviation, max(clean, 1.0) / max(len(sizes), 1), free_share)


@compiled(error_model="numpy")
def _measure(sizes: np.ndarray, discount: float) -> tuple[float, float]:
    """The deviation of the peak, and how many of the sizes are in it."""
    histogram = np.zeros(len(_EDGES) - 1)
    for size in sizes:
        # The exponent of the fourth power counts quarter octaves.
        bounded = min(size, _EDGES[-2]) if size > _EDGES[0] else _EDGES[0]
        histogram[(np.float64((bounded**2) ** 2).view(np.int64) >> 52) - 1023 - 4 * _LOWEST] += 1

    within, best, half = 0.0, np.inf, len(sizes) / 2
    for edge in range(len(histogram)):
        within += histogram[edge]
        if within <= discount:
            continue
        energy, slope, slope_energy = 1e-4 * within, within, within
        for back in range(min(len(_TAPS), edge + 1)):
            count = histogram[edge - back]
            energy += count * _TAPS[back, 0]
            slope += count * _TAPS[back, 1]
            slope_energy += count * _TAPS[back, 2]
        evidence = slope - 2.5 * math.sqrt(abs(slope_energy)) - discount
        # Narrow windows are favoured, by the root of their width: a fit in one sharpens its peak.
        width = _EDGES[edge + 1]
        variance = energy * width * width * math.sqrt(width) / evidence**2
        if evidence > 0 and variance < best:
            best, half = variance, within / 2

    middle = 0
    while half > histogram[middle]:
        half -= histogram[middle]
        middle += 1
    if middle == 0:
        return 0.0, histogram[0]
    deviation, clean = _EDGES[middle] * 2 ** (half / histogram[middle] / 4) / _GAUSSIAN_MEDIAN, 0.0
    for _ in range(2):
        reach, inside, near, energy = 3 * deviation, 0, 0, 0.0
        for size in sizes:
            inside += size <= reach
            near += size <= 2 * reach
            energy += size * size if size <= reach else 0.0
        # Take away the floor of outliers, as high as it is just beyond the peak.
        floor = min(float(near - inside), 0.6 * inside)
        clean = max(inside - floor, 1.0)
        variance = (energy - floor * reach**2 / 3) / clean / _GAUSSIAN_VARIANCE_WITHIN_3
        deviation = math.sqrt(max(variance, (deviation / 1.5) ** 2))
    return deviation, clean
