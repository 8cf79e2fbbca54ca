"""The default tolerance. Beside a huge mean, a fixed one would hide all the variation."""

from typing import NamedTuple

import torch

from lrpca.core.algebra import factors as algebra
from lrpca.kernels import Pair
from lrpca.kernels.scalars import Scalar, at_least, at_most

# About a hundred roundings in float32, which any method can reach.
DEFAULT_TOL = 1e-5
# It is at most this share of the variation about the means, and never under the tightest.
_OF_VARIATION, _TIGHTEST = 1e-4, 1e-12
# In roundings of an entry: the least that an audit can vouch for, and that a fit may get to.
_AUDITED, _REACHED = 20, 2
# In tolerances: an entry is fitted if its residual is within this reach.
WINDOW = 10.0
# In roundings of an entry: the least tolerance that the audit can hold to.
FINEST = 2.5
# The error is somewhat over the noise. An audit can be put off until the noise is this far under
# the tolerance, since one more step costs less than a failed audit.
AUDIT_SOON = 0.6


class DefaultTols(NamedTuple):
    audited: Scalar
    """What the audit holds the estimate to."""
    reached: Scalar
    """What the noise must come down to first."""


def default_tols(factors: Pair, size: float) -> DefaultTols:
    """Relative to `size`, the root mean square of the estimate."""
    centred = Pair(*(factor - factor.mean(0) for factor in factors))
    return tols_for(algebra.rms(centred) / (size or 1.0), torch.finfo(factors.rows.dtype).eps)


def tols_for(variation: Scalar, eps: float) -> DefaultTols:
    """For an estimate that varies about its means by this share of its size."""
    wanted = at_least(_OF_VARIATION * variation, _TIGHTEST)
    return DefaultTols(
        *(at_most(at_least(wanted, k * eps), DEFAULT_TOL) for k in (_AUDITED, _REACHED))
    )
