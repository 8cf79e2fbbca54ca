"""A step size that finds the edge of stability by itself, at no pass over the data."""

import math
from typing import NamedTuple

from torch import Tensor

from lrpca.core.algebra.sampling import gaussian
from lrpca.core.data.observations import Observations
from lrpca.kernels import Pair
from lrpca.kernels.scalars import Scalar, at_most, choose, root
from lrpca.solvers.truncation import total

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

    size: Scalar
    ceiling: Scalar
    """Just under the size at which the run last overshot. It is slowly forgotten."""
    probes: Tensor
    position: Tensor
    move: Tensor

    def adapted(self, factors: Pair, longest: Scalar) -> "Stride":
        """Shorter if the move to `factors` turned back on the last one, longer if it kept on."""
        position = _sketch(factors, self.probes)
        move = position - self.position
        agreement = total(move * self.move)
        scale = root(total(move * move)) * root(total(self.move * self.move))
        turned_back, kept_on = agreement < _TURNED_BACK * scale, agreement > _KEPT_ON * scale
        size = choose(kept_on, self.size * _LONGER, self.size)
        size = choose(turned_back, self.size * _SHORTER, size)
        ceiling = choose(turned_back, self.size / _LONGER, self.ceiling * _FORGETTING)
        size = at_most(at_most(size, ceiling), longest)
        return Stride(size, ceiling, self.probes, position, move)


def first_stride(size: Scalar, factors: Pair, data: Observations | None = None) -> Stride:
    if data is None:
        probes = gaussian(len(factors.cols), _SKETCH_WIDTH, factors.cols)
    else:
        probes = data.random_probes(_SKETCH_WIDTH)
    position = _sketch(factors, probes)
    return Stride(size, math.inf, probes, position, 0 * position)


def safe_share(data: Observations, rank: int) -> Scalar:
    """What to scale a step by when few entries fix each unknown, so that some lines curve more."""
    return 1 / (1 + _CURVATURE_SPREAD * (1 - data.share) * root(data.free_share(rank)))


def _sketch(factors: Pair, probes: Tensor) -> Tensor:
    return factors.rows.detach() @ (factors.cols.detach().mT @ probes)
