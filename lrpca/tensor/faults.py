"""What the pattern of the faults says of a cell, beyond the size of its residual."""

import math

import torch
from torch import Tensor

from lrpca.core.residuals.scores import OUTLIER_SCORE
from lrpca.network.covariance.layers import STEEPNESS

# The learned scales already allow for this chance of a fault. No chance is taken to be over this.
_EXPECTED, _LIKELIEST = 0.05, 0.9
# In a share of the cells. Rarer faults show no pattern.
_RAREST = 1e-3
# The learned scales allow for faults that come alone, so the odds of the fibre count twice.
_FIBRE_WEIGHT = 2
# How many stuck values are looked for, and the share of the outliers that each must make up.
_STUCK_VALUES, _LEAST_STUCK = 3, 0.05


def fibre_factor(trust: Tensor, observed: Tensor) -> Tensor:
    """A factor on each cell's scale, for faults that are frequent or strike whole fibres.

    A regression on the doubt in the fibre's other cells gives each cell's chance of a fault. The
    factor moves the odds w / (1 − w) accordingly. The axis that explains most is taken.
    """
    doubt = observed - trust
    usual, factor = doubt.sum() / observed.sum(), trust.new_ones(())
    if not _RAREST < usual < _LIKELIEST:
        return factor
    excess = doubt.sub_(observed * usual)
    own, terms = excess.square(), []
    for axis in range(trust.ndim):
        total, count, squares = (x.sum(axis) for x in (excess, observed, own))
        shared = total.square().sub(squares).sum().clamp_min(0)
        spread = ((count - 2) * total.square() + squares).sum().clamp_min(_RAREST)
        terms.append((float(shared**2 / spread), axis, float(shared / spread)))
    _, axis, slope = max(terms)
    others = excess.sum(axis, keepdim=True) - excess
    # A clean fibre lowers the odds no further than frequent faults have raised them.
    least = _EXPECTED * min(_EXPECTED / float(usual), 1)
    chance = others.mul_(slope).add_(usual).clamp_(least, _LIKELIEST)
    odds = chance.logit_().sub_(math.log(_EXPECTED / (1 - _EXPECTED)))
    return odds.mul_(-_FIBRE_WEIGHT / STEEPNESS).exp_()


def genuine_share(given: Tensor, expected: Tensor, scale: Tensor, observed: Tensor) -> Tensor:
    """For each cell, the chance that it is not a stuck value, such as salt, pepper or a code.

    Such a value turns up as often where it is absurd as where it is plausible, and so all its
    cells are doubtful, though only some can be told. A true zero turns up only where it belongs.
    """
    reach, seen = OUTLIER_SCORE * scale, observed > 0
    outliers, share = given[((given - expected).abs() > reach) & seen], observed
    if len(outliers) <= _RAREST * given.numel():
        return share
    values, counts = outliers.unique(return_counts=True)
    counts, places = counts.topk(min(_STUCK_VALUES, len(counts)))
    for value in values[places[counts > _LEAST_STUCK * len(outliers)]]:
        # One scale for all, since a cell's own depends on its value.
        absurd = ((value - expected).abs() > reach[seen].mean()) & seen
        stuck = (given == value) & seen
        if absurd.any():
            rates = [(stuck & part).sum() / part.sum().clamp_min(1) for part in (absurd, seen)]
            share = torch.where(stuck, (1 - rates[0] / rates[1]).clamp_min(0), share)
    return share
