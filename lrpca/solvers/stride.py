"""A step size that finds the edge of stability by itself, at no pass over the data."""

import math
from typing import NamedTuple

from torch import Tensor

from lrpca.core.algebra.sampling import gaussian
from lrpca.core.data.observations import Observations
from lrpca.kernels import Pair

# Moves of X are compared through this many random columns, so X is never formed.
_SKETCH_WIDTH = 2
# Cosines between two moves. One that turns back has overshot; one that keeps on could go further.
_TURNED_BACK, _KEPT_ON = -0.3, 0.5
# A step grows slowly and shrinks fast, because too long a step costs more than too short a one.
_LONGER, _SHORTER = 1.1, 0.75
# The ceiling rises so slowly that a run on noise settles before it overshoots again.
_FORGETTING = 1.005
# With entries drawn at random, the worst line curves more than the mean one by about this many
# times the root of the unknowns per entry.
_CURVATURE_SPREAD = 1.5


class Stride(NamedTuple):
    """A step size, and sketches of the estimate and of its last move."""

    size: float
    ceiling: float
    """Just under the size at which the run last overshot. It is slowly forgotten."""
    position: Tensor
    move: Tensor

    def adapted(self, factors: Pair, longest: float) -> "Stride":
        """Shorter if the move to `factors` turned back on the last one, longer if it kept on."""
        position = _sketch(factors)
        move = position - self.position
        agreement, scale = (move * self.move).sum().item(), (move.norm() * self.move.norm()).item()
        size, ceiling = self.size, self.ceiling * _FORGETTING
        if agreement < _TURNED_BACK * scale:
            size, ceiling = size * _SHORTER, size / _LONGER
        elif agreement > _KEPT_ON * scale:
            size = size * _LONGER
        return Stride(min(size, ceiling, longest), ceiling, position, move)


def first_stride(size: float, factors: Pair) -> Stride:
    position = _sketch(factors)
    return Stride(size, math.inf, position, 0 * position)


def safe_share(data: Observations, rank: int) -> float:
    """What to scale a step by when few entries fix each unknown, so that some lines curve more."""
    return 1 / (1 + _CURVATURE_SPREAD * (1 - data.share) * math.sqrt(data.free_share(rank)))


def _sketch(factors: Pair) -> Tensor:
    left, right = (factor.detach() for factor in factors)
    return left @ (right.T @ gaussian(len(right), _SKETCH_WIDTH, right))
