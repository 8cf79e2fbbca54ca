"""A step size that finds the edge of stability by itself, at no pass over the data."""

import math
from typing import NamedTuple

from torch import Tensor

from lrpca.core.observations import Observations
from lrpca.core.sampling import gaussian
from lrpca.kernels import Pair

_SKETCH_WIDTH = 2
_LONGER, _SHORTER, _FORGETTING = 1.1, 0.75, 1.005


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
        if agreement < -0.3 * scale:
            size, ceiling = size * _SHORTER, size / _LONGER
        elif agreement > 0.5 * scale:
            size = size * _LONGER
        return Stride(min(size, ceiling, longest), ceiling, position, move)


def first_stride(size: float, factors: Pair) -> Stride:
    position = _sketch(factors)
    return Stride(size, math.inf, position, 0 * position)


def safe_share(data: Observations, rank: int) -> float:
    """What to scale a step by when few entries fix each unknown, so that some lines curve more."""
    return 1 / (1 + 1.5 * (1 - data.share) * math.sqrt(data.free_share(rank)))


def _sketch(factors: Pair) -> Tensor:
    left, right = (factor.detach() for factor in factors)
    return left @ (right.T @ gaussian(len(right), _SKETCH_WIDTH, right))
