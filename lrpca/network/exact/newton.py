"""A Newton-like step on both factors of a robust fit."""

import math

from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.observations import Observations
from lrpca.kernels import Influence, Pair, steps
from lrpca.kernels.reference.gram import inverse
from lrpca.kernels.scalars import Scalar, beside, on_host, per_matrix
from lrpca.network.exact.statistics import ResidualStats

# Lines whose residuals are more than this many times the typical ones count for less.
_TRUSTED = 2.5
# The few entries that a far-off line keeps need not point the way that the average does. So its
# curvature counts as at least this share of the median.
LEAST_CURVATURE = 0.25
# How far a line's Gram matrix may stray from the shared one. Its own costs more as the rank grows,
# so the limit rises from the first figure by the second, over the ranks between these two.
_STRAY, _FURTHER_STRAY, _CHEAP_RANK, _DEAR_RANK = 0.25, 0.45, 5, 30
# Weights vary even among clean entries, as if this share were dropped.
_LEAST_DROPPED = 0.1


OwnGrams = tuple[bool, ...]
"""For the rows and for the columns: whether each needs a Gram matrix of its own."""


def line_weights(scales: Tensor, typical: Scalar) -> Tensor:
    return steps.line_weights(scales, _TRUSTED * typical)


def newton_step(
    data: Observations,
    factors: Pair,
    influence: Influence,
    step: Scalar,
    stats: ResidualStats,
    own_grams: OwnGrams | None,
) -> Pair:
    """Move each row of each factor by `step` times its weighted least-squares correction.

    A long line's weighted Gram matrix is close to a multiple of the unweighted one, and then one
    pass updates both factors. Short lines get their own Gram matrices, and the sides take turns.
    Finding out which it is means waiting for a device, unless `own_grams` says so. A stack does not
    wait: its lines get their own Gram matrices whenever those fit in memory.
    """
    typical, rank, sides = beside(factors.rows, stats.typical), algebra.rank_of(factors), None
    if max(data.shape) * rank**2 > algebra.MOST_GRAM_ENTRIES:
        own_grams = False, False
    elif own_grams is None and data.stacked:
        own_grams = True, True
    if own_grams is None or not any(own_grams):
        sides = steps.regressors(factors, stats.scales, _TRUSTED * typical)
        own_grams = own_grams or _needs_own_grams(data, sides, stats)
    if sides is not None and not any(own_grams):
        sums = data.sweep(factors, influence, sides.probes, sides.leverage)
        return steps.step_factors(factors, sides.probes, sums, step, LEAST_CURVATURE)
    # At full rank nothing is noise, and shrinking towards a prior would only hold the fit back.
    noise = typical if rank < min(data.shape) else 0.0
    for side in (0, 1) if data.shape[0] >= data.shape[1] else (1, 0):
        weights = line_weights(stats.scales[1 - side], typical)
        prior = prior_of(factors[side], noise) if own_grams[side] else None
        factors = step_side(data, factors, influence, step, side, weights, prior)
    return factors


def needs_own_grams(data: Observations, factors: Pair, stats: ResidualStats) -> OwnGrams:
    sides = steps.regressors(factors, stats.scales, _TRUSTED * stats.typical)
    fits = max(data.shape) * algebra.rank_of(factors) ** 2 <= algebra.MOST_GRAM_ENTRIES
    return _needs_own_grams(data, sides, stats) if fits else (False, False)


def prior_of(factor: Tensor, noise: Scalar) -> Tensor:
    """The precision of a factor's rows, times the variance of the noise.

    As a ridge it steadies lines with few clean entries, and it vanishes with the residual.
    """
    return per_matrix(noise**2 * factor.shape[-2]) * inverse(factor.mT @ factor)


def _needs_own_grams(data: Observations, sides: steps.Regressors, stats: ResidualStats) -> OwnGrams:
    rank, kept = algebra.rank_of(sides.probes), data.share * stats.clean
    largest = on_host(*sides.largest[::-1])
    # How far a line's Gram matrix strays from the average when it keeps a random share.
    strays = (2 * math.sqrt(abs(each) * max(1 - kept, _LEAST_DROPPED) / kept) for each in largest)
    dearness = min(1.0, max(rank - _CHEAP_RANK, 0) / (_DEAR_RANK - _CHEAP_RANK))
    return tuple(stray > _STRAY + _FURTHER_STRAY * dearness for stray in strays)


def step_side(
    data: Observations,
    factors: Pair,
    influence: Influence,
    step: Scalar,
    side: int,
    weights: Tensor,
    prior: Tensor | None,
) -> Pair:
    """Update the left factor (side 0) or the right one (side 1), with the other held.

    With a `prior` P each line gets a Gram matrix of its own, and with none they share one:

        Lᵢ ← Lᵢ + η (Ψᵢ R − Lᵢ P) (Rᵀ diag(Wᵢ) R + P)⁻¹
    """
    own, other = factors[side], factors[1 - side]

    def sweep(probe: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        pairs = [Pair(data.nothing[side], x) for x in (probe, features)]
        sums = data.sweep(factors, influence, *(p.swap() if side else p for p in pairs))
        return sums.pull[side], sums.weight[side]

    if prior is not None:
        pull, sums = sweep(
            other * weights[..., None], algebra.outer_products(other) * weights[..., None]
        )
        move = algebra.solve(sums + algebra.packed(prior), pull - own @ prior)
    else:
        move = steps.correction(*sweep(*steps.probe_and_leverage(other, weights)), LEAST_CURVATURE)
    moved = own + per_matrix(step) * move
    return Pair(other, moved) if side else Pair(moved, other)
