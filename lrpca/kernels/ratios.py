"""How much larger than is typical each line is. It is a kernel for the CPU, whatever the device."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lrpca.kernels.columns import Columns
from lrpca.kernels.native import Kernel
from lrpca.kernels.simd import DOUBLE, Code, Value, Variable, View

# The logarithm of a quantile with k entries under it has a variance near 1 / k. Chance reaches
# three of those deviations.
_CHANCE = 9.0


def ratios_beyond_chance(
    quantiles: Sequence[Tensor], levels: Sequence[float], counts: Tensor, size: int, least: float
) -> tuple[Tensor, bool]:
    """From a low and a high quantile of at most `size` of each line's entries; and if any is not 1.

    With x the logarithm of the low one over its median, a line is larger by exp(x − b / x), if
    that is over 1. b is the larger of log(`least`)² and what chance gives x². Likewise it is
    smaller by the median of the high ones over its own.
    """
    (low, high), out = (
        (side.cpu() for side in quantiles),
        torch.empty_like(quantiles[0], device="cpu"),
    )
    terms = (low, high, *levels, counts.cpu(), float(size), float(least), math.log(least) ** 2, out)
    uneven = _ratios(1, *terms)[0] > 0
    return out.to(counts.device), uneven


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
                bound = (code.constant(_CHANCE, DOUBLE) / (level * sampled)).at_least(least_bound)
                with code.when(excess * excess > bound):
                    ratio.value *= code.intrinsic("exp", (excess - bound / excess) * sign)
                    code.report(code.word(1))
        out.data[i] = ratio.value.to(out.data.element)
