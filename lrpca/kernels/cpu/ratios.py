"""The kernel for what `kernels.ratios` defines."""

import math
from collections.abc import Sequence

from torch import Tensor

from lrpca.kernels.cpu.codegen.columns import Columns
from lrpca.kernels.cpu.codegen.native import Kernel, room_like
from lrpca.kernels.cpu.codegen.simd import DOUBLE, Code, Value, Variable, View
from lrpca.kernels.reference.ratios import CHANCE
from lrpca.kernels.scalars import Scalar


@Kernel
def _ratios(
    code: Code,
    _: Value,
    low: View,
    high: View,
    low_level: Value,
    high_level: Value,
    counts: View,
    size: Value,
    least: Value,
    least_bound: Value,
    out: View,
) -> None:
    medians = [Columns.of(side).smallest((low.height - 1) // 2).to(DOUBLE) for side in (low, high)]
    for i in code.range(low.height):
        sampled = counts.at(i).load().to(DOUBLE).at_least(1).at_most(size)
        ratio = Variable(code.constant(1, DOUBLE))
        for over, under, level, sign in (
            (low.at(i).load().to(DOUBLE), medians[0], low_level, 1),
            (medians[1], high.at(i).load().to(DOUBLE), high_level, -1),
        ):
            with code.when(over > under * least):
                excess = code.intrinsic("log", over / under)
                bound = (code.constant(CHANCE, DOUBLE) / (level * sampled)).at_least(least_bound)
                with code.when(excess * excess > bound):
                    ratio.value *= code.intrinsic("exp", (excess - bound / excess) * sign)
                    code.report(code.word(1))
        out.data[i] = ratio.value.to(out.data.element)


def line_ratios(
    quantiles: Sequence[Tensor], levels: Sequence[Scalar], counts: Tensor, size: int, least: float
) -> tuple[Tensor, Scalar]:
    """The ratios, and 1 if any of them is not 1."""
    out, bounds = room_like(quantiles[0]), (float(size), float(least), math.log(least) ** 2)
    return out, _ratios.over(out, 1)(1, *quantiles, *levels, counts, *bounds, out)[0]
