"""The evidence for or against low rank: when the layers for real data are asked, and who wins."""

import math

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra.sampling import spread_indices
from lrpca.core.data.observations import Observations
from lrpca.core.prediction import Prediction
from lrpca.core.residuals.scores import OUTLIER_SCORE
from lrpca.kernels import Pair
from lrpca.kernels.reference import product_at
from lrpca.kernels.samples import Sample
from lrpca.network.adaptive.components import noise_edge
from lrpca.network.adaptive.state import AdaptiveState
from lrpca.network.covariance.hidden import WELL_OBSERVED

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
# The lines whose signs are looked at.
_SIGN_LINES = 96
# In a line of the short kind, beyond its unknowns.
SPARE_ENTRIES = 12
# However great its leverage, a cell's residual is not magnified more than this allows.
_LEAST_FREEDOM = 0.02


def doubt(state: AdaptiveState) -> float:
    """What a stage that has grown adds to the case against a low rank. At 1 it is made."""
    if state.stage.weakest > _WIDE_GAP * noise_edge(state.stage.data, state.stats.typical):
        return 0.0
    return shortfall(state) + (0.0 if _has_even_noise(state) else _UNEVEN_DOUBT)


def shortfall(state: AdaptiveState) -> float:
    """How far the weakest component is from standing clear of the noise: from 0 up to 1."""
    edge = noise_edge(state.stage.data, state.stats.typical)
    return max(0.0, 1 - state.stage.weakest / (CLEAR_GAP * edge))


def is_plainly_low_rank(state: AdaptiveState) -> bool:
    """Whether a settled fit needs no second opinion."""
    rank, unknowns = algebra.rank_of(state.factors), _unknowns(state)
    if rank == 0 or state.stats.clean < MOSTLY_CLEAN or unknowns > _MANY_UNKNOWNS:
        return False
    if rank == state.stage.rank_bound and unknowns < FEW_UNKNOWNS:
        return True  # The caller's own model.
    if is_noiseless(state):
        return not state.stage.data.repeats  # Ties, too, can be matched without any noise.
    ample = (
        unknowns < FEW_UNKNOWNS
        and has_long_lines(state)
        and state.stage.data.share >= WELL_OBSERVED
    )
    return ample and not shortfall(state) and _has_even_noise(state) and _has_white_noise(state)


def has_long_lines(state: AdaptiveState) -> bool:
    """Whether they have too many entries for the fit to swallow their spikes."""
    clean = state.stats.clean * state.stage.data.count / max(state.stage.data.shape)
    return clean >= algebra.rank_of(state.factors) + SPARE_ENTRIES


def _unknowns(state: AdaptiveState) -> float:
    return state.stage.data.free_share(algebra.rank_of(state.factors)) / state.stats.clean


@torch.no_grad()
def is_noiseless(state: AdaptiveState) -> bool:
    """Whether more entries are matched to the last digits than the unknowns could account for."""
    sample, gain = state.stage.data.nonzero_sample, state.stage.gain
    if not len(sample.values):
        return False
    level = state.stats.clean * (1 + min(_unknowns(state), 1)) / 2
    sizes = sample.residual(state.scaled).abs()
    as_stored = (sizes / (gain.rows[sample.rows] * gain.cols[sample.cols])).quantile(level)
    # Beside a huge mean, any residual is small.
    variation = algebra.rms(Pair(*(factor - factor.mean(0) for factor in state.factors)))
    rounding = _ROUNDINGS * torch.finfo(sizes.dtype).eps * algebra.rms(state.factors)
    faint = as_stored < max(NOISELESS * variation, rounding)
    return bool(faint and sizes.quantile(level) < NOISELESS * sample.values.abs().median())


@torch.no_grad()
def _has_even_noise(state: AdaptiveState) -> bool:
    """Whether a figure for each line describes it: it is not larger or smaller with the signal."""
    if is_noiseless(state):
        return True
    sample, scales = state.stage.data.sample, state.stats.scales
    fitted = product_at(state.scaled, sample.rows, sample.cols)
    sizes = (sample.values - fitted).abs()
    in_lines = sizes / scales.rows[sample.rows].maximum(scales.cols[sample.cols])
    if ((sample.values == 0) & (in_lines < _NO_NOISE)).sum() > _NO_NOISE * len(sizes):
        return False
    as_stored = sizes / (state.stage.gain.rows[sample.rows] * state.stage.gain.cols[sample.cols])
    return _is_unrelated(in_lines, fitted) or _is_unrelated(as_stored / as_stored.median(), fitted)


def _is_unrelated(sizes: Tensor, fitted: Tensor) -> bool:
    sizes, fitted = sizes[sizes < SHOULDER], fitted[sizes < SHOULDER]
    if len(sizes) < 2:
        return False
    centred = (x - x.median() for x in (fitted, fitted.abs()))
    squeezed = (x / (x.abs() + x.abs().median()).clamp_min(1e-30) for x in centred)  # As ranks do.
    correlations = torch.stack([sizes, *squeezed]).corrcoef()[0, 1:]
    return not correlations.abs().max() > max(MOST_CORRELATION, BY_CHANCE / math.sqrt(len(sizes)))


@torch.no_grad()
def _has_white_noise(state: AdaptiveState) -> bool:
    """Whether the signs of the clean residuals have no component that chance would not give."""
    view, side = state.stage.data, int(state.stage.data.shape[0] >= state.stage.data.shape[1])
    picked = spread_indices(view.shape[side], _SIGN_LINES).to(view.device)
    lines = view.side_residuals(state.scaled, 2 * _SIGN_LINES, side)[picked]
    limit = SHOULDER * state.stats.scales[side][picked, None].clamp_min(state.stats.typical)
    signs = lines.sign().where(lines.abs() < limit, 0.0)
    by_chance = signs.square().mean().sqrt() * sum(map(math.sqrt, signs.shape))
    largest = torch.linalg.eigvalsh(signs @ signs.T)[-1].sqrt()
    return bool(largest * math.sqrt(1 - _unknowns(state)) < BEYOND_CHANCE * by_chance)


def low_rank_wins(data: Observations, state: AdaptiveState, prediction: Prediction) -> bool:
    """Whether a fit of the exact-recovery layers should stand, and judge the outliers."""
    if algebra.rank_of(state.factors) == 0 or _unknowns(state) > _MANY_UNKNOWNS:
        return False
    return predicts_as_well(data, state.factors, prediction, state.stage.gain) and _has_even_noise(
        state
    )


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
    units = data.gain.rows[sample.rows] * data.gain.cols[sample.cols]
    expected, scale = (x[sample.rows, sample.cols] * units for x in prediction[:2])
    noise = prediction.scale[spread_indices(data.shape[0], _SIGN_LINES)].mean(0) * data.gain.cols
    evened = algebra.scaled(factors, gain or Pair(data.filled(1.0).rows, noise.min() / noise))
    own = sample.residual(factors) / _freedom(data, evened, sample)
    both = torch.stack([own, (sample.values - expected) * prediction.optimism]) / scale
    if gain is not None and not data.repeats:
        sizes = (own * gain.rows[sample.rows] * gain.cols[sample.cols]).abs()
        near, far = (sizes > k * SHOULDER * sizes.median() for k in (1, 2))
        both = both[:, ~far] if near.sum() < (1 + _THIN) * far.sum().float() else both
    costs = both.clamp(-OUTLIER_SCORE, OUTLIER_SCORE).square().mean(1)
    return bool(costs[0] < costs[1] + _BENEFIT)


def _freedom(data: Observations, factors: Pair, sample: Sample) -> Tensor:
    """One less the leverage of each sampled cell on its own fit."""
    rows, cols = (torch.linalg.qr(factor).Q.square().sum(1) for factor in factors)
    by_row = cols[sample.cols] * data.shape[1] / data.counts.rows[sample.rows]
    by_column = rows[sample.rows] * data.shape[0] / data.counts.cols[sample.cols]
    return (1 - by_row).clamp_min(_LEAST_FREEDOM) * (1 - by_column).clamp_min(_LEAST_FREEDOM)
