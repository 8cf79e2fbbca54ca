"""The statistics of each matrix's residual, from all of its entries."""

import torch
from torch import Tensor

from lrpca.core.batch.data import Batch
from lrpca.core.residuals.lines import level_after
from lrpca.core.residuals.noise import discounted
from lrpca.kernels import Pair, batches
from lrpca.kernels.spec import Survey
from lrpca.network.adaptive import statistics as one
from lrpca.network.adaptive.statistics import ResidualStats


def measure(
    data: Batch, factors: Pair, ranks: Tensor, clean: Tensor, size: Tensor
) -> ResidualStats:
    """`clean` is the share of clean entries as last measured, and `size` the estimate's rms."""
    floor, count = one.least_scale(size.dtype, size), data.count
    levels = (level_after((ranks / n).clamp_max(0.5), one.LEVEL * clean) for n in data.counts)
    lines = Pair(*(data.quantiles(factors, *each).maximum(floor) for each in enumerate(levels)))
    discount = discounted(data.free_share(ranks).where(ranks > 0, one.FIRST_DISCOUNT)) * count
    deviation, *counts = batches.peaks(data.side(0), factors, lines, floor, discount).split(1, 1)
    scales = Pair(*(side * deviation.clamp_min(1) for side in lines))
    sides = [side.detach() for side in scales]
    typical = torch.maximum(*(-(-side).median(1, keepdim=True).values for side in sides))
    worst = torch.maximum(*(side.square().mean(1, keepdim=True).sqrt() for side in sides))
    unknowns = ranks.clamp_min(1) * max(data.shape) / count
    return one.summary(Survey(scales, deviation, typical, worst, *counts), count, unknowns)


def noise_edge(data: Batch, noise: Tensor) -> Tensor:
    """The largest singular value that noise of this size would give an estimate."""
    return noise * sum(length**0.5 for length in data.shape) / data.share.sqrt()
