"""A Newton-like step on both factors of a robust fit."""

import math

from torch import Tensor

from lrpca.core import factors as algebra
from lrpca.core.observations import Observations
from lrpca.kernels import Influence, Pair, factors_cpu, is_plain, is_thin
from lrpca.kernels.figures import Figure, figure, on_host
from lrpca.network.adaptive.calibration import Calibration

# Lines whose residuals are more than this many times the typical ones count for less.
_TRUSTED = 2.5
# The few entries that a far-off line keeps need not point the way that the average does. So its
# curvature counts as at least this share of the median.
LEAST_CURVATURE = 0.25


Short = tuple[bool, ...]
"""For the rows and for the columns: whether each needs a Gram matrix of its own."""


def trust(scales: Tensor, typical: Figure) -> Tensor:
    return (_TRUSTED * typical / scales).clamp_max(1.0) ** 2


def newton_step(
    data: Observations,
    factors: Pair,
    influence: Influence,
    step: Figure,
    measured: Calibration,
    short: Short | None,
) -> Pair:
    """Move each row of each factor by `step` times its weighted least-squares correction.

    A long line's weighted Gram matrix is close to a multiple of the unweighted one, and then one
    pass updates both factors. Short lines get their own Gram matrices, and the sides take turns.
    Finding out which it is means waiting for a device, unless `short` says so.
    """
    fused = is_thin(factors) and is_plain(*factors, *influence.threshold, *measured.scales, step)
    left, right = _sides(_FusedSide if fused else _Side, factors, measured)
    short = short or _short(data, left, right, measured)
    if not any(short):
        probes, features = Pair(left.probe, right.probe), Pair(left.leverage, right.leverage)
        pull, weight = data.sweep(factors, influence, probes, features)
        return Pair(
            left.moved(pull.rows, weight.rows, step), right.moved(pull.cols, weight.cols, step)
        )
    # At full rank nothing is noise, and shrinking towards a prior would only hold the fit back.
    noise = measured.typical if algebra.rank_of(factors) < min(data.shape) else 0.0
    for side in (0, 1) if data.shape[0] >= data.shape[1] else (1, 0):
        weights = trust(measured.scales[1 - side], measured.typical)
        factors = _step_side(data, factors, influence, step, side, weights, short[side], noise)
    return factors


def short_lines(data: Observations, factors: Pair, measured: Calibration) -> Short:
    left, right = _sides(_Side, factors, measured)
    return _short(data, left, right, measured)


class _Side:
    """A factor F with weights q on its rows, as the regressors of the other side's lines."""

    def __init__(self, factor: Tensor, scales: Tensor, typical: Figure) -> None:
        self.factor, (self.probe, self.leverage) = (
            factor,
            _regressors(factor, trust(scales, typical)),
        )
        self.largest_leverage = figure(self.leverage.max())

    def moved(self, pull: Tensor, weight: Tensor, step: Figure) -> Tensor:
        """After a pass with the other side's `probe` and `leverage`."""
        move = _correction(pull, weight)
        # Both corrections hold the block in span(L) × span(R), so each gives up half of it.
        return self.factor + step * (move - 0.5 * self.factor @ (self.probe.T @ move))


class _FusedSide(_Side):
    def __init__(self, factor: Tensor, scales: Tensor, typical: float) -> None:
        found = factors_cpu.regressors(factor, scales, _TRUSTED * typical)
        self.factor, (self.probe, self.leverage, self.largest_leverage) = factor, found

    def moved(self, pull: Tensor, weight: Tensor, step: float) -> Tensor:
        return factors_cpu.moved(self.factor, self.probe, pull, weight, step, LEAST_CURVATURE)


def _sides(kind: type[_Side], factors: Pair, measured: Calibration) -> list[_Side]:
    return [kind(*side, measured.typical) for side in zip(factors, measured.scales, strict=True)]


def _regressors(factor: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Probing with q F (Fᵀ q F)⁻¹ preconditions the gradient inside the pass."""
    weighted = factor * weights[:, None]
    probe = weighted @ algebra.inverse(weighted.T @ factor)
    return probe, (probe * factor).sum(1, keepdim=True)


def _correction(pull: Tensor, weight: Tensor) -> Tensor:
    curvature = weight / pull.shape[1]
    return pull / curvature.clamp_min(LEAST_CURVATURE * curvature.detach().median() + 1e-12)


def _short(data: Observations, left: _Side, right: _Side, measured: Calibration) -> Short:
    rank, kept = left.factor.shape[1], data.share * measured.clean
    if max(data.shape) * rank**2 > algebra.MOST_GRAM_ENTRIES:
        return False, False
    largest = on_host(right.largest_leverage, left.largest_leverage)
    # How far a line's Gram matrix strays from the average when it keeps a random share.
    strays = (2 * math.sqrt(abs(each) * max(1 - kept, 0.1) / kept) for each in largest)
    return tuple(stray > 0.25 + 0.45 * min(1.0, max(rank - 5, 0) / 25) for stray in strays)


def _step_side(
    data: Observations,
    factors: Pair,
    influence: Influence,
    step: Figure,
    side: int,
    weights: Tensor,
    own_grams: bool,
    noise: Figure,
) -> Pair:
    """Update the left factor (side 0) or the right one (side 1), with the other held."""
    own, other = factors[side], factors[1 - side]
    rank = own.shape[1]

    def sweep(probe: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        pairs = [Pair(data.nothing[side], x) for x in (probe, features)]
        sums = data.sweep(factors, influence, *(p.swap() if side else p for p in pairs))
        return sums.pull[side], sums.weight[side]

    if own_grams:
        pull, sums = sweep(
            other * weights[:, None], algebra.outer_products(other) * weights[:, None]
        )
        # The factor's rows are their own prior. It steadies lines with few clean entries, and
        # vanishes with the residual.
        prior = noise**2 * len(own) * algebra.inverse(own.T @ own)
        hessians = algebra.grams_from(sums, rank) + prior
        move = algebra.solve(hessians, pull - own @ prior)
    else:
        move = _correction(*sweep(*_regressors(other, weights)))
    moved = own + step * move
    return Pair(other, moved) if side else Pair(moved, other)
