"""What the audit's pass says of a side's lines."""

from typing import NamedTuple

from torch import Tensor

from lrpca.kernels.backends import is_cpu
from lrpca.kernels.cpu import fitted as cpu
from lrpca.kernels.reference import fitted as reference
from lrpca.kernels.scalars import Scalar


class FittedLines(NamedTuple):
    """The extremes of one side's lines, as to their fitted entries."""

    fewest: Scalar
    least_held: Scalar
    """The sum of those entries' leverage."""
    least_share: Scalar
    largest_leverage: Scalar
    longest_step: Scalar
    """A Newton step on those entries estimates how far off a line still is, as a mean square."""
    mean_step: Scalar

    @staticmethod
    def of(
        pull: Tensor, weight: Tensor, observed: Tensor, leverage: Tensor, length: int
    ) -> "FittedLines":
        """The columns of `weight` count the fitted entries and sum their leverage."""
        terms = (pull, weight, observed, leverage, max(pull.shape[-1], 1) ** 2 / length)
        found = (cpu.line_extremes if is_cpu(pull) else reference.extremes)(*terms)
        return FittedLines(found[0], found[1], found[2], -found[3], -found[4], found[5])
