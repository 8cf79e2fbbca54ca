"""How much larger than is typical each line is."""

from collections.abc import Sequence

from torch import Tensor

from lrpca.kernels.backends import is_cpu_no_grad
from lrpca.kernels.cpu import ratios as cpu
from lrpca.kernels.reference import ratios as reference
from lrpca.kernels.scalars import Scalar, beside


def ratios_beyond_chance(
    quantiles: Sequence[Tensor], levels: Sequence[Scalar], counts: Tensor, size: int, least: float
) -> tuple[Tensor, bool]:
    """From two quantiles of at most `size` of each line's entries; and if any may not be 1.

    With x the logarithm of the low one over its median, a line is larger by exp(x − b / x), if
    that is over 1. b is the larger of log(`least`)² and what chance gives x². Likewise it is
    smaller by the median of the high ones over its own.
    """
    if is_cpu_no_grad(*quantiles):
        ratios, uneven = cpu.line_ratios(quantiles, levels, counts, size, least)
        return ratios, bool(uneven.any() if isinstance(uneven, Tensor) else uneven)
    levels = [beside(counts, level) for level in levels]
    return reference.ratios_beyond_chance(quantiles, levels, counts.clamp_max(size), least), True
