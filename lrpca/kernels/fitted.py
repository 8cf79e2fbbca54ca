"""What the audit's pass says of a side's lines, in plain torch and as a kernel for the CPU."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lrpca.kernels.columns import Columns
from lrpca.kernels.native import Kernel
from lrpca.kernels.simd import DOUBLE, Code, Value, Variable, View

_LEAST_HELD = 1e-12


class FittedLines(NamedTuple):
    """The extremes of one side's lines, as to their fitted entries."""

    fewest: float
    least_held: float
    """The sum of those entries' leverage."""
    least_share: float
    largest_leverage: float
    longest_step: float
    """A Newton step on those entries estimates how far off a line still is, as a mean square."""
    mean_step: float

    @staticmethod
    def of(
        pull: Tensor, weight: Tensor, observed: Tensor, leverage: Tensor, length: int
    ) -> "FittedLines":
        """The columns of `weight` count the fitted entries and sum their leverage."""
        terms = (pull, weight, observed, leverage, max(pull.shape[1], 1) ** 2 / length)
        found = _extremes(1, *terms) if pull.is_cpu else _extremes_in_torch(*terms)
        return FittedLines(found[0], found[1], found[2], -found[3], -found[4], found[5])


def _extremes_in_torch(
    pull: Tensor, weight: Tensor, observed: Tensor, leverage: Tensor, scale: float
) -> list[float]:
    count, held = weight.T
    steps = (pull.T / held.clamp_min(_LEAST_HELD)).square_().sum(0) * scale
    least = torch.stack([count, held, count / observed, -leverage, -steps]).amin(1)
    return torch.cat([least, steps.mean(0, True)]).tolist()


@Kernel
def _extremes(
    code: Code, _: Value, pull: View, weight: View, observed: View, leverage: View, scale: Value
) -> None:
    pulls, weights, entries, leverages = map(Columns.of, (pull, weight, observed, leverage))
    least = [Variable(code.constant(math.inf, pulls.real, pulls.lanes)) for _ in range(5)]
    total = code.accumulator(pulls.lanes)
    for at in pulls.registers():
        count, held, square = (
            weights[at, 0],
            weights[at, 1],
            code.accumulator(pulls.lanes, pulls.real),
        )
        for k in code.range(pulls.width):
            step = pulls[at, k] / held.at_least(_LEAST_HELD)
            square.value += step * step
        steps = square.value * scale.to(pulls.real)
        figures = (count, held, count / entries[at, 0], leverages[at, 0] * -1, steps * -1)
        for lowest, figure in zip(least, figures, strict=True):
            lowest.value = figure.at_most(lowest.value).where(pulls.exists(at), lowest.value)
        total.value += steps.to(DOUBLE)
    mean = code.total(total.value) / pulls.height.to(DOUBLE)
    code.report(*(code.least(lowest.value) for lowest in least), mean)
