"""The evidence for or against low rank: when the covariance layers are asked, and who wins."""

import math

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra.sampling import spread_indices
from lrpca.core.data.observations import Observations
from lrpca.core.data.votes import every, some
from lrpca.core.prediction import Prediction
from lrpca.core.residuals.bias import leans_too_far
from lrpca.core.residuals.scores import OUTLIER_SCORE
from lrpca.kernels import Pair
from lrpca.kernels.reference.gram import are_definite
from lrpca.kernels.reference.peak import GAUSSIAN_MEDIAN
from lrpca.kernels.reference.quantiles import median
from lrpca.kernels.samples import Sample
from lrpca.kernels.scalars import Scalar, at_least, at_most, beside, negated, read
from lrpca.network.covariance.hidden import WELL_OBSERVED
from lrpca.network.exact.components import noise_edge
from lrpca.network.exact.dither import has_peak_at_zero
from lrpca.network.exact.state import AdaptiveState

# The weakest component over the largest that noise would give. Real spectra run on into the noise.
CLEAR_GAP, _WIDE_GAP = 5.0, 20.0
# Two stages whose noise grows with the signal make the case against a low rank.
_UNEVEN_DOUBT = 0.5
# With a smaller share of clean entries, the rest may be structure that the fit has missed.
MOSTLY_CLEAN = 0.6
# Unknowns for each clean entry. A fit with more can swallow spikes, or anything.
FEW_UNKNOWNS, _MANY_UNKNOWNS = 0.16, 0.5
# Of the size of a residual with its fitted value. Counts have 0.2 and more, even noise 0.01.
MOST_CORRELATION = 0.08
# In standard errors: what chance gives that correlation in a small sample.
BY_CHANCE = 4
# In scales. Residuals beyond it are outliers, and say nothing of the noise.
SHOULDER = 6.0
# Outliers stand apart if there are under this many at the shoulder for each one far beyond it.
_THIN = 0.4
# In the mean squared score. The simpler model wins a tie.
_BENEFIT = 0.02
# Of the entries, and of their variation about the means; and in roundings of an entry.
NOISELESS, _ROUNDINGS = 1e-4, 4
# In scales; and the share of the entries that are zeros fitted so closely, if they have no noise.
_NO_NOISE = 0.05
# The largest singular value of random signs is seldom more than this times its usual size.
BEYOND_CHANCE = 1.4
# The lines whose signs are looked at, and the entries of a median that only sets a scale.
_SIGN_LINES, _MEDIAN_SAMPLE = 96, 256
# In a line of the short kind, beyond its unknowns.
SPARE_ENTRIES = 12
# However great its leverage, a cell's residual is not magnified more than this allows.
_LEAST_FREEDOM = 0.02


def doubt(state: AdaptiveState) -> float:
    """What a stage that has grown adds to the case against a low rank. At 1 it is made."""
    if state.stage.weakest > _WIDE_GAP * noise_edge(state.stage.data, state.stats.typical):
        return 0.0
    return shortfall(state) + (0.0 if _has_no_uneven_noise(state) else _UNEVEN_DOUBT)


def shortfall(state: AdaptiveState) -> Scalar:
    """How far the weakest component is from standing clear of the noise: from 0 up to 1."""
    edge = noise_edge(state.stage.data, state.stats.typical)
    return at_least(1 - state.stage.weakest / (CLEAR_GAP * edge), 0.0)


def is_plainly_low_rank(state: AdaptiveState) -> Scalar:
    """Whether a settled fit needs no second opinion."""
    data, rank, unknowns = state.stage.data, algebra.rank_of(state.factors), _unknowns(state)
    sound = (rank > 0) & (state.stats.clean >= MOSTLY_CLEAN) & (unknowns <= _MANY_UNKNOWNS)
    ample = sound & (unknowns < FEW_UNKNOWNS)
    given = ample & (rank == state.stage.rank_bound)  # The caller's own model.
    if every(given | negated(sound)):
        return given
    noiseless = is_noiseless(state)
    ample = ample & negated(noiseless) & has_long_lines(state) & (data.share >= WELL_OBSERVED)
    ample = ample & (shortfall(state) == 0)
    for test in (_has_even_noise, _has_white_noise):
        ample = ample & test(state) if some(ample) else ample
    # Ties, too, can be matched without any noise.
    return given | ample | (sound & noiseless & (not data.repeats))


def has_long_lines(state: AdaptiveState) -> Scalar:
    """Whether they have too many entries for the fit to swallow their spikes."""
    clean = state.stats.clean * state.stage.data.count / max(state.stage.data.shape)
    return clean >= algebra.rank_of(state.factors) + SPARE_ENTRIES


def _unknowns(state: AdaptiveState) -> Scalar:
    return state.stage.data.free_share(algebra.rank_of(state.factors)) / state.stats.clean


@torch.no_grad()
def is_noiseless(state: AdaptiveState) -> Scalar:
    """Whether more entries are matched to the last digits than the unknowns could account for."""
    sample = state.stage.data.nonzero_sample
    if not sample.values.numel():
        return False
    sizes = sample.residual(state.scaled).abs()
    # Beside a huge mean, any residual is small.
    variation, size = map(algebra.rms_scalar, (algebra.centred(state.factors), state.factors))
    faint = at_least(NOISELESS * variation, _ROUNDINGS * torch.finfo(sizes.dtype).eps * size)
    limits = (
        faint * _gains_at(sample, state.stage.gain),
        NOISELESS * _rough_median(sample.values.abs()),
    )
    matched = torch.minimum(*((sizes < limit).sum(-1, keepdim=True) for limit in limits))
    level = state.stats.clean * (1 + at_most(_unknowns(state), 1)) / 2
    return read(matched / (sizes == sizes).sum(-1, keepdim=True)) > level


def _gains_at(sample: Sample, gain: Pair) -> Tensor:
    return gain.rows.index_select(-1, sample.rows) * gain.cols.index_select(-1, sample.cols)


@torch.no_grad()
def _has_even_noise(state: AdaptiveState) -> Scalar:
    """Whether a figure for each line describes it: it is not larger or smaller with the signal."""
    sample, (down, across) = state.stage.data.sample, state.stats.scales
    fitted = sample.values - (residuals := sample.residual(state.scaled))
    sizes = residuals.abs()
    in_lines = sizes / down.index_select(-1, sample.rows).maximum(
        across.index_select(-1, sample.cols)
    )
    quiet_zeros = ((sample.values == 0) & (in_lines < _NO_NOISE)).sum(-1, keepdim=True)
    squeezed = [_as_ranks(x) for x in (fitted, fitted.abs())]
    if not every(unrelated := read(_is_unrelated(in_lines, squeezed))):
        as_stored = sizes / _gains_at(sample, state.stage.gain)
        unrelated |= read(_is_unrelated(as_stored / _rough_median(as_stored), squeezed))
    return unrelated & read(quiet_zeros <= _NO_NOISE * sizes.shape[-1])


def _rough_median(values: Tensor) -> Tensor:
    """In a stack, a selection for each matrix would cost more than its layers."""
    if values.ndim > 1:
        values = values[:, beside(values, spread_indices(values.shape[1], _MEDIAN_SAMPLE))]
    return median(values)


def _as_ranks(values: Tensor) -> Tensor:
    """Centred, and squeezed so that no few of them count for much."""
    sizes = (centred := values - _rough_median(values)).abs()
    return centred.div_(sizes.add_(_rough_median(sizes)).clamp_min_(1e-30))


def _is_unrelated(sizes: Tensor, others: list[Tensor]) -> Tensor:
    """Whether the clean residuals have no correlation with any of the `others`."""
    clean = sizes < SHOULDER
    count = clean.sum(-1, keepdim=True)
    series = torch.stack([sizes, *others], -2).nan_to_num_(0.0, 0.0, 0.0).mul_(clean.unsqueeze(-2))
    sums = series.sum(-1, keepdim=True)
    covariance = series @ series.mT - sums * sums.mT / count[..., None]
    spread = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    correlations = covariance[..., 0, 1:] / (spread[..., :1] * spread[..., 1:])
    largest = correlations.nan_to_num().abs().amax(-1, keepdim=True)
    return (count > 1) & (largest <= (BY_CHANCE / count.sqrt()).clamp_min(MOST_CORRELATION))


@torch.no_grad()
def _has_white_noise(state: AdaptiveState) -> Scalar:
    """Whether the signs of the clean residuals have no component that chance would not give."""
    view, side = state.stage.data, int(state.stage.data.shape[0] >= state.stage.data.shape[1])
    lines = view.side_residuals(state.scaled, 2 * _SIGN_LINES, side)
    picked = beside(lines, spread_indices(view.shape[side], _SIGN_LINES))
    scales = state.stats.scales[side].index_select(-1, picked)
    lines, scales = (
        lines.index_select(-2, picked),
        scales.clamp_min(beside(lines, state.stats.typical)),
    )
    signs = lines.sign().where(lines.abs() < SHOULDER * scales[..., None], 0.0)
    by_chance = signs.square().mean((-2, -1)) * sum(map(math.sqrt, signs.shape[-2:])) ** 2
    most = BEYOND_CHANCE**2 * by_chance[..., None] / beside(lines, 1 - _unknowns(state))
    # No squared singular value is over `most` if this matrix is definite.
    excess = torch.diag_embed(most.expand_as(scales)) - signs @ signs.mT
    return read(are_definite(excess)[..., None])


def is_done(state: AdaptiveState) -> Scalar:
    """Of the settled fits in a stack: whether none of the last repairs would be tried alone."""
    view, biased = state.stage.data, []
    for side in (0, 1):
        signs = view.side_residuals(state.scaled, max(view.shape), side).nan_to_num().sign_()
        biased.append(leans_too_far(signs.sum(-1).abs(), view.counts[side]))
    # A fit that has no noise and is not exact has a line to be mended.
    repaired = read(torch.cat(biased, -1).any(-1, keepdim=True))
    repaired |= state.stats.typical <= NOISELESS * state.size
    repaired |= has_peak_at_zero(view, state.stats.typical) | state.is_searchable
    # A component near the noise may be there only because the rest of the stack has one.
    return ~repaired & (shortfall(state) == 0) & is_plainly_low_rank(state)


def low_rank_wins(data: Observations, state: AdaptiveState, prediction: Prediction) -> bool:
    """Whether a fit of the exact layers should stand, and judge the outliers."""
    if algebra.rank_of(state.factors) == 0 or _unknowns(state) > _MANY_UNKNOWNS:
        return False
    as_well = predicts_as_well(data, state.factors, prediction, state.stage.gain)
    return as_well and _has_no_uneven_noise(state)


def _has_no_uneven_noise(state: AdaptiveState) -> bool:
    return is_noiseless(state) or _has_even_noise(state)


@torch.no_grad()
def predicts_as_well(
    data: Observations, factors: Pair, prediction: Prediction, gain: Pair | None = None
) -> bool:
    """By the sample's mean squared score, at the scales of `prediction` and up to an outlier's.

    Each cell of `prediction` was made without that cell, so the residuals of `factors` are raised
    to what they would be too. Zeros are left out, since a fit that collapses matches them first.
    A robust fit comes with the `gain` that evens out its noise; if its outliers stand apart from
    that, and not just from ties, they are left out too, since in a patch they predict each other.
    """
    if data.free_share(algebra.rank_of(factors)) > _MANY_UNKNOWNS:
        return False
    sample = data.nonzero_sample
    units = _gains_at(sample, data.gain)
    expected, scale = (x[sample.rows, sample.cols] * units for x in prediction[:2])
    noise = prediction.scale[spread_indices(data.shape[0], _SIGN_LINES)].mean(0) * data.gain.cols
    evened = algebra.scaled(factors, gain or Pair(data.filled(1.0).rows, noise.min() / noise))
    own = sample.residual(factors) / _freedom(data, evened, sample)
    both = torch.stack([own, (sample.values - expected) * prediction.optimism]) / scale
    if gain is not None and not data.repeats:
        sizes = (own * _gains_at(sample, gain)).abs()
        near, far = (sizes > k * SHOULDER * sizes.median() for k in (1, 2))
        both = both[:, ~far] if near.sum() < (1 + _THIN) * far.sum().float() else both
    costs = both.clamp(-OUTLIER_SCORE, OUTLIER_SCORE).square().mean(1)
    return bool(costs[0] < costs[1] + _BENEFIT)


def fits_as_well(given: Tensor, second: Tensor, first: Tensor) -> bool:
    """By the mean squared score up to an outlier's, at the noise that `first` finds in a column."""
    residuals = (given - torch.stack([second, first])).abs()
    noise = residuals[1].nanmedian(0).values / GAUSSIAN_MEDIAN
    costs = (residuals / noise).clamp_max(OUTLIER_SCORE).square().nanmean((1, 2))
    return bool(second.isfinite().all() and costs[0] < costs[1] + _BENEFIT)


def _freedom(data: Observations, factors: Pair, sample: Sample) -> Tensor:
    """One less the leverage of each sampled cell on its own fit."""
    rows, cols = (torch.linalg.qr(factor).Q.square().sum(1) for factor in factors)
    by_row = cols[sample.cols] * data.shape[1] / data.counts.rows[sample.rows]
    by_column = rows[sample.rows] * data.shape[0] / data.counts.cols[sample.cols]
    return (1 - by_row).clamp_min(_LEAST_FREEDOM) * (1 - by_column).clamp_min(_LEAST_FREEDOM)
