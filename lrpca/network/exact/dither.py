"""Dithering: a second solve of data in which many entries are truly zero, like a block matrix.

Thresholds close in on the narrow peak of those entries, and the rest passes for outliers, in some
lines or in all. Added noise hides that peak until the components have been found.
"""

import math
from collections.abc import Iterator

import torch

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.observations import Observations
from lrpca.core.residuals.noise import discounted, noise_of
from lrpca.kernels import Pair
from lrpca.kernels.scalars import Scalar, beside, on_host, scalar
from lrpca.network.exact.state import AdaptiveState, SolveExactly

# It works on a copy of the data, of at most this many entries.
_MOST_COPIED = 1 << 26
# The reach of the peak in deviations of the noise, and its height over the stretch beside it.
WINDOW, PEAKED = 4.0, 2.5
# Shares of the entries: those in the peak and those left unfitted, for a second solve to be worth
# trying, and the further ones that it must fit to be kept.
LEAST_NEAR_ZERO, _LEAST_UNFITTED, _LEAST_GAIN = 0.05, 0.002, 0.002
# Of those outside the peak. Otherwise a zero matrix would be the best fit to low counts.
_LEAST_EXPLAINED = 0.25
# Of the typical entry outside the peak. Dropped at once, some lines would lock on their zeros.
_DITHERS = (0.35, 0.07, 0.014, 0.003)
# The least noise, in roundings of an entry.
_ROUNDINGS = 10


def solved_again(data: Observations, state: AdaptiveState, solve: SolveExactly) -> AdaptiveState:
    """A finished fit, or a better one that starts from dithered copies of the data."""
    gain, second = _column_units(state), None
    for copy in _dithered(data.rescaled(gain), algebra.scaled(state.factors, gain)):
        second = solve(copy, state.stage.rank_bound, second)
        if not 0 < algebra.rms(second.factors) < math.inf:
            return state
    if second is None:
        return state
    second = solve(data, state.stage.rank_bound, second)
    return second if is_better(data, second.factors, state) else state


def has_peak_at_zero(data: Observations, noise: Scalar) -> Scalar:
    """Whether many entries, but not all, are zeros with this noise on them."""
    sizes = data.sample.values.abs() / beside(data.gain.rows, WINDOW * noise)
    peak, wider = on_host(*(scalar((sizes <= k).sum(-1, keepdim=True)) for k in (1, 2)))
    many = (peak >= LEAST_NEAR_ZERO * data.sample_count) & (peak < data.sample_count)
    return many & (peak > PEAKED * (wider - peak))


def _column_units(state: AdaptiveState) -> Pair:
    """Gains for the long lines that are large or small in both the data and the residual.

    Without them, columns in small units would make a peak.
    """
    ones = Pair(*map(torch.ones_like, state.stage.gain))
    side = int(len(ones.rows) >= len(ones.cols))
    agreed = (
        torch.stack([ones[side], state.stage.gain[side], state.stage.units[side]]).median(0).values
    )
    return Pair(ones.rows, agreed) if side else Pair(agreed, ones.cols)


def _dithered(data: Observations, factors: Pair) -> Iterator[DenseObservations]:
    """Copies with less and less added noise, if `factors` fit a peak at zero but not all else."""
    if type(data) is not DenseObservations or data.values.numel() > _MOST_COPIED:
        return
    if not has_peak_at_zero(data, noise := _noise(data, factors)):
        return
    sizes = data.sample.values.abs()
    if (data.sample.residual(factors).abs() > WINDOW * noise).sum() < _LEAST_UNFITTED * len(sizes):
        return
    level, generator = sizes[sizes > WINDOW * noise].median().item(), torch.Generator()
    mask = None if data.mask is None else data.mask.contiguous()
    for dither in (share * level for share in _DITHERS if share * level > noise):
        values = torch.randn(data.shape, dtype=data.dtype, generator=generator.manual_seed(0))
        values = values.to(data.device).mul_(dither / data.gain.rows[:, None]).div_(data.gain.cols)
        yield data.with_values(values.add_(data.values), mask)


def is_better(data: Observations, second: Pair, first: AdaptiveState) -> bool:
    """Whether it fits clearly more entries, and no fewer at the noise of each line."""

    def lead(gain: Pair) -> float:
        both = (algebra.scaled(factors, gain) for factors in (second, first.factors))
        return _lead(data.rescaled(gain), *both)

    return lead(_column_units(first)) > _LEAST_GAIN and lead(first.stage.gain) > -_LEAST_GAIN


def _lead(data: Observations, second: Pair, first: Pair) -> float:
    """In entries fitted at the first's noise, beyond what the unknowns account for."""
    window, sample = WINDOW * _noise(data, first), data.sample
    new, old = ((sample.residual(each).abs() <= window).float() for each in (second, first))
    if not new[sample.values.abs() > window].mean() >= _LEAST_EXPLAINED:
        return -1.0
    more, fewer = (discounted(data.free_share(algebra.rank_of(each))) for each in (second, first))
    return (new - old).mean().item() - (more - fewer)


def _noise(data: Observations, factors: Pair) -> float:
    """Exact zeros can be fitted far more closely than anything else."""
    return max(noise_of(data, factors), _ROUNDINGS * torch.finfo(data.dtype).eps)
