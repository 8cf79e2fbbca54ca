"""Whether a settled fit needs no second opinion, and none of the network's last repairs."""

import torch
from torch import Tensor

from lrpca.core.batch.data import Batch
from lrpca.core.residuals import bias
from lrpca.kernels.reference.batches import larger
from lrpca.network.adaptive import choice as one
from lrpca.network.adaptive import dither
from lrpca.network.adaptive.batch.components import leading
from lrpca.network.adaptive.batch.state import BatchState, Stage
from lrpca.network.adaptive.batch.statistics import noise_edge
from lrpca.network.adaptive.statistics import ResidualStats
from lrpca.network.covariance.hidden import WELL_OBSERVED

# The vectors with which the largest singular value of the signs is sought.
_SIGN_VECTORS = 4


def shortfall(data: Batch, stage: Stage, stats: ResidualStats) -> Tensor:
    """How far the weakest component is from standing clear of the noise: from 0 up to 1."""
    return (1 - stage.weakest / (one.CLEAR_GAP * noise_edge(data, stats.typical))).clamp_min(0)


def are_plainly_low_rank(state: BatchState, bound: int | None) -> Tensor:
    """With noise. A fit that has none and is not exact has a line to be mended."""
    data, (factors, ranks, stage, stats, *_) = state.view, state.fit
    residual, unknowns = data.residual(factors), data.free_share(ranks) / stats.clean
    sound = (stats.clean >= one.MOSTLY_CLEAN) & (unknowns < one.FEW_UNKNOWNS)
    sound &= stats.typical > one.NOISELESS * state.fit.size
    sound &= ~_has_biased_line(data, residual) & ~_has_peak_at_zero(data, stats.typical)
    is_given = ranks == (bound or 0)
    if (is_given | ~sound).all():
        return sound
    ample = stats.clean * data.count / max(data.shape) >= ranks + one.SPARE_ENTRIES
    ample &= (data.share >= WELL_OBSERVED) & (shortfall(data, stage, stats) == 0)
    sizes, fitted = residual.abs() / larger(stats.scales), factors.rows @ factors.cols.mT
    as_stored = state.data.residual(state.factors).abs_() / stats.typical[:, :, None]
    is_even = _is_unrelated(sizes, fitted) | _is_unrelated(as_stored, fitted)
    is_white = _is_white(residual.sign().where(sizes < one.SHOULDER, 0.0), unknowns)
    return sound & (is_given | (ample & is_even & is_white))


def _has_biased_line(data: Batch, residual: Tensor) -> Tensor:
    signs = residual.nan_to_num().sign_()
    leans = (signs.sum(2 - side).abs() for side in (0, 1))
    return torch.cat(list(map(bias.leans_too_far, leans, data.counts)), 1).any(1, keepdim=True)


def _has_peak_at_zero(data: Batch, noise: Tensor) -> Tensor:
    sizes = data.residual(data.nothing).abs_().flatten(1)
    peak, wider = ((sizes <= k * dither.WINDOW * noise).sum(1, keepdim=True) for k in (1, 2))
    return (peak >= dither.LEAST_NEAR_ZERO * data.count) & (peak > dither.PEAKED * (wider - peak))


def _is_unrelated(sizes: Tensor, fitted: Tensor) -> Tensor:
    """Whether the clean residuals are no larger or smaller with the signal."""
    sizes, fitted = sizes.flatten(1), fitted.flatten(1)
    clean = (sizes < one.SHOULDER).to(sizes)
    count = clean.sum(1, keepdim=True)

    def centred(x: Tensor) -> Tensor:
        return (x - (x * clean).sum(1, keepdim=True) / count).mul_(clean)

    def direction(x: Tensor) -> Tensor:
        return torch.nn.functional.normalize(centred(x), dim=1)

    own, found = direction(sizes.nan_to_num().clamp_max_(one.SHOULDER)), []
    for x in map(centred, (fitted, fitted.abs())):
        squeezed = x / x.abs().add_(x.abs().mean(1, keepdim=True))  # As ranks do.
        found.append((own * direction(squeezed)).sum(1, keepdim=True).abs())
    return torch.maximum(*found) <= (one.BY_CHANCE / count.sqrt()).clamp_min(one.MOST_CORRELATION)


def _is_white(signs: Tensor, unknowns: Tensor) -> Tensor:
    """Whether the signs of the clean residuals have no component that chance would not give."""
    by_chance = signs.abs().mean((1, 2)).sqrt()[:, None] * sum(n**0.5 for n in signs.shape[1:])
    largest = leading(signs, _SIGN_VECTORS)[0][:, :1]
    return largest * (1 - unknowns).sqrt() < one.BEYOND_CHANCE * by_chance
