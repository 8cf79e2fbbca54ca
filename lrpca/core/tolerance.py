"""The default tolerance. Beside a huge mean, a fixed one would hide all the variation."""

from typing import NamedTuple

import torch

from lrpca.core.algebra import factors as algebra
from lrpca.kernels import Pair
from lrpca.kernels.scalars import Scalar, at_least, at_most, choose, on_host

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


def default_tols(factors: Pair) -> DefaultTols:
    """Relative to the root mean square of the estimate."""
    size, variation = on_host(*map(algebra.rms_scalar, (factors, algebra.centred(factors))))
    wanted = at_least(_OF_VARIATION * variation / choose(size > 0, size, 1.0), _TIGHTEST)
    eps = torch.finfo(factors.rows.dtype).eps
    return DefaultTols(
        *(at_most(at_least(wanted, k * eps), DEFAULT_TOL) for k in (_AUDITED, _REACHED))
    )
