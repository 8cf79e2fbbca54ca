"""A step size that finds the edge of stability by itself, at no pass over the data."""

from typing import NamedTuple

from torch import Tensor

from lrpca.core.sampling import gaussian
from lrpca.kernels import Pair

_SKETCH_WIDTH = 2
_LONGER, _SHORTER = 1.1, 0.75


class Stride(NamedTuple):
    """A step size, and sketches of the estimate and of its last move."""

    size: float
    position: Tensor
    move: Tensor

    def adapted(self, factors: Pair, longest: float) -> "Stride":
        """Shorter if the move to `factors` turned back on the last one, longer if it kept on."""
        position = _sketch(factors)
        move = position - self.position
        agreement, scale = (move * self.move).sum().item(), (move.norm() * self.move.norm()).item()
        size = self.size
        if agreement < -0.3 * scale:
            size *= _SHORTER
        elif agreement > 0.5 * scale:
            size = min(size * _LONGER, longest)
        return Stride(size, position, move)


def first_stride(size: float, factors: Pair) -> Stride:
    position = _sketch(factors)
    return Stride(size, position, 0 * position)


def _sketch(factors: Pair) -> Tensor:
    left, right = (factor.detach() for factor in factors)
    return left @ (right.T @ gaussian(len(right), _SKETCH_WIDTH, right))
