"""What `kernels.ratios` defines, in plain torch."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lrpca.kernels.reference.quantiles import median
from lrpca.kernels.scalars import Scalar

# The logarithm of a quantile with k entries under it has a variance near 1 / k. Chance reaches
# three of those deviations.
CHANCE = 9.0


def ratios_beyond_chance(
    quantiles: Sequence[Tensor], levels: Sequence[Scalar], counts: Tensor, least: float
) -> Tensor:
    logs = torch.zeros_like(counts)
    for found, level, sign in zip(quantiles, levels, (1, -1), strict=True):
        logged = found.clamp_min(torch.finfo(found.dtype).tiny).log()
        bound = (CHANCE / (level * counts.clamp_min(1))).clamp_min(math.log(least) ** 2)
        excess = (sign * (logged - median(logged))).maximum(bound.sqrt())
        logs = logs + sign * (excess - bound / excess)
    return logs.exp()
