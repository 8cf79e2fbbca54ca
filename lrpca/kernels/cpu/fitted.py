"""The CPU's kernel for what `kernels.fitted` defines."""

import math

from torch import Tensor

from lrpca.kernels.cpu.codegen.columns import Columns
from lrpca.kernels.cpu.codegen.native import Kernel
from lrpca.kernels.cpu.codegen.simd import DOUBLE, Code, Value, Variable, View
from lrpca.kernels.reference.fitted import LEAST_HELD
from lrpca.kernels.scalars import Scalar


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
            step = pulls[at, k] / held.at_least(LEAST_HELD)
            square.value += step * step
        steps = square.value * scale.to(pulls.real)
        terms = (count, held, count / entries[at, 0], leverages[at, 0] * -1, steps * -1)
        for lowest, term in zip(least, terms, strict=True):
            lowest.value = term.at_most(lowest.value).where(pulls.exists(at), lowest.value)
        total.value += steps.to(DOUBLE)
    mean = code.total(total.value) / pulls.height.to(DOUBLE)
    code.report(*(code.least(lowest.value) for lowest in least), mean)


def line_extremes(
    pull: Tensor, weight: Tensor, observed: Tensor, leverage: Tensor, scale: Scalar
) -> tuple[Scalar, ...]:
    return _extremes.over(pull, 2)(1, pull, weight, observed, leverage, scale)[:6]
