"""The default tolerance. Beside a huge mean, a fixed one would hide all the variation."""

import torch

from lrpca.core import factors as algebra
from lrpca.kernels import Pair

DEFAULT_TOL = 1e-5
_OF_VARIATION, _FINEST = 1e-4, 1e-12
# In roundings of an entry: the least that an audit can vouch for, and that a fit may get to.
_AUDITED, _REACHED = 20, 2


def default_tols(factors: Pair, size: float) -> tuple[float, float]:
    """For the audit, and for the noise to reach first. Both are relative to `size`, the rms."""
    centred = Pair(*(factor - factor.mean(0) for factor in factors))
    wanted = max(_OF_VARIATION * algebra.rms(centred) / (size or 1.0), _FINEST)
    eps = torch.finfo(factors.rows.dtype).eps
    audited, reached = (min(DEFAULT_TOL, max(wanted, k * eps)) for k in (_AUDITED, _REACHED))
    return audited, reached
