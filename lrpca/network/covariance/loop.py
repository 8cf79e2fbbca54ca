"""Running the covariance layers until they settle. This reads values once a layer, for a batch."""

from functools import partial
from itertools import takewhile

import torch
from torch import Tensor

from lrpca.kernels import Pair
from lrpca.kernels.scalars import beside
from lrpca.network.covariance.layers import Belief
from lrpca.network.covariance.model import LEAST_TAIL, MOST_TAIL, CovarianceNetwork
from lrpca.network.covariance.order import Lag, Periodogram

# The tail has settled when it moves the typical cell by this share of its scale.
_SETTLED = 0.04


def settled(
    network: CovarianceNetwork, Y: Tensor, for_others: bool = False, ordered: bool = True
) -> Belief:
    """Each matrix of `Y` keeps the `expected` and `scale` that it had when it settled.

    `for_others` makes a fit for `placement`. Unless `ordered`, the rows have no order.
    """
    belief, find = network.init(Y), partial(lags_in_use, ordered=ordered)
    fewest = len(network.layers) + LEAST_TAIL
    for index in range(fewest):
        before, belief = belief, network.step(belief, index, find, for_others)
    result, moving = belief, movement(belief, before) >= _SETTLED
    for index in range(fewest, len(network.layers) + MOST_TAIL):
        if not moving.any():
            break
        before, belief = belief, network.step(belief, index, find, for_others)
        result = belief._replace(
            expected=belief.expected.where(moving, result.expected),
            scale=belief.scale.where(moving, result.scale),
        )
        moving = moving & (movement(belief, before) >= _SETTLED)
    return result


def lags_in_use(periodograms: Pair[Periodogram], ordered: bool = True) -> Pair[list[Lag]]:
    """`all_lags`, less those that no matrix has. Each would cost passes in every product."""
    there = [part for each in periodograms for part in each[:2]]
    here = torch.cat(there, -1).cpu().split([part.shape[-1] for part in there], -1)
    rows = Periodogram(here[0], here[1], periodograms.rows.longest if ordered else 0)
    cols = Periodogram(here[2], here[3], periodograms.cols.longest)
    return Pair(_lags_in_use(rows, there[0]), _lags_in_use(cols, there[0]))


def _lags_in_use(periodogram: Periodogram, like: Tensor) -> list[Lag]:
    return [
        Lag(int(steps) if len(phi) == 1 else beside(like, steps), beside(like, phi))
        for steps, phi in takewhile(lambda lag: lag.phi.any(), periodogram.lags())
    ]


@torch.no_grad()
def movement(after: Belief, before: Belief) -> Tensor:
    """For each matrix, the mean change of a cell, in its scale and up to 1."""
    change = (after.expected - before.expected).abs_().div_(after.scale).clamp_max_(1)
    return change.mean((-2, -1), keepdim=True)
