"""How large the residuals of the clean entries are, when most entries may not be clean."""

import math
from typing import NamedTuple

from torch import Tensor

from lrpca import kernels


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
    """A fit can zero `free_share` of the residuals whatever the data, so those are discounted."""
    count = residuals.shape[0]
    deviation, clean = kernels.measure_peak(residuals, discounted(free_share) * count)
    return Peak(deviation, max(clean, 1.0) / max(count, 1), free_share)


def discounted(free_share: float) -> float:
    return min(1.25 * free_share, 0.5)
