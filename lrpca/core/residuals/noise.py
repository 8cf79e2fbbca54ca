"""How large the residuals of the clean entries are, when most entries may not be clean."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import Tensor

from lrpca.core.algebra.factors import rank_of
from lrpca.core.data.observations import Observations
from lrpca.kernels import Pair
from lrpca.kernels.residuals import measure_fit, measure_peak
from lrpca.kernels.scalars import Scalar, at_least, at_most, on_host

# A robust fit zeroes somewhat more residuals than it has unknowns, but at most half are left out.
_ZEROED_PER_UNKNOWN, _MOST_DISCOUNTED = 1.25, 0.5
# The share of the noise's variance that is taken to be left, however many the unknowns.
LEAST_LEFT = 0.25


class Peak(NamedTuple):
    """The peak that clean entries make around zero in the histogram of the residuals."""

    deviation: Scalar
    share: Scalar
    free_share: Scalar

    @property
    def noise(self) -> Scalar:
        """The deviation of the noise itself, of which the fit has taken up a part."""
        return self.deviation / at_least(1 - self.free_share / self.share, LEAST_LEFT) ** 0.5


def find_peak(residuals: Tensor, free_share: float = 0.0) -> Peak:
    """A fit can zero `free_share` of the residuals whatever the data, so those are discounted."""
    return _peak(partial(measure_peak, residuals), residuals.shape[0], free_share)


def noise_of(data: Observations, factors: Pair) -> Scalar:
    """The deviation of the clean entries' residuals, from the peak that they make around zero."""
    measure = partial(measure_fit, data.sample, factors)
    return _peak(measure, data.sample_count, data.free_share(rank_of(factors))).noise


def _peak(measure: Callable[..., tuple[Scalar, ...]], count: Scalar, free_share: Scalar) -> Peak:
    deviation, clean = on_host(*measure(discounted(free_share) * count))
    return Peak(deviation, at_least(clean, 1.0) / at_least(count, 1), free_share)


def discounted(free_share: Scalar) -> Scalar:
    """The share of the residuals, the smallest, that say nothing of the noise."""
    return at_most(_ZEROED_PER_UNKNOWN * free_share, _MOST_DISCOUNTED)
