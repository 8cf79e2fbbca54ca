"""A Newton-like step on both factors of a robust fit."""

import math

from torch import Tensor

from lrpca.core import factors as algebra
from lrpca.core.observations import Observations
from lrpca.kernels import Influence, Pair
from lrpca.network.adaptive.calibration import Calibration

# Lines whose residuals are more than this many times the typical ones count for less.
_TRUSTED = 2.5
_MOST_GRAM_ENTRIES = 1 << 26


def newton_step(
    data: Observations, factors: Pair, influence: Influence, step: Tensor, measured: Calibration
) -> Pair:
    """Move each row of each factor by `step` times its weighted least-squares correction.

    A long line's weighted Gram matrix is close to a multiple of the unweighted one, and then one
    pass updates both factors. Short lines get their own Gram matrices, and the sides take turns.
    """
    trust = Pair(*((_TRUSTED * measured.typical / s).clamp_max(1.0) ** 2 for s in measured.scales))
    left, right = (_Side(factor, weight) for factor, weight in zip(factors, trust, strict=True))
    kept = data.share * measured.clean
    short = [
        other.needs_grams(kept, len(own.factor)) for own, other in ((left, right), (right, left))
    ]
    if not any(short):
        return _step_together(data, left, right, influence, step)
    # At full rank nothing is noise, and shrinking towards a prior would only hold the fit back.
    noise = measured.typical if algebra.rank_of(factors) < min(data.shape) else 0.0
    for side in (0, 1) if data.shape[0] >= data.shape[1] else (1, 0):
        factors = step_side(
            data, factors, influence, step, side, trust[1 - side], short[side], noise
        )
    return factors


class _Side:
    """A factor F with weights q on its rows, as the regressors of the other side's lines."""

    def __init__(self, factor: Tensor, trust: Tensor) -> None:
        self.factor = factor
        self.weighted = factor * trust[:, None]
        # Probing with q F (Fᵀ q F)⁻¹ preconditions the gradient inside the pass.
        self.probe = self.weighted @ algebra.inverse(self.weighted.T @ factor)
        self.leverage = (self.probe * factor).sum(1, keepdim=True)

    def needs_grams(self, kept: float, lines: int) -> bool:
        rank = self.factor.shape[1]
        if max(lines, len(self.factor)) * rank**2 > _MOST_GRAM_ENTRIES:
            return False
        # How far a line's Gram matrix strays from the average when it keeps a random share.
        stray = 2 * math.sqrt(self.leverage.max().item() * max(1 - kept, 0.1) / kept)
        return stray > 0.25 + 0.45 * min(1.0, max(rank - 5, 0) / 25)

    def correction(self, pull: Tensor, weight: Tensor) -> Tensor:
        """From a pass with `probe` and `leverage`."""
        curvature = weight / self.factor.shape[1]
        # The few entries that a far-off line keeps need not point the way that the average does.
        return pull / curvature.clamp_min(0.25 * curvature.detach().median() + 1e-12)


def _step_together(
    data: Observations, left: _Side, right: _Side, influence: Influence, step: Tensor
) -> Pair:
    factors = Pair(left.factor, right.factor)
    pull, weight = data.sweep(
        factors, influence, Pair(left.probe, right.probe), Pair(left.leverage, right.leverage)
    )
    moves = right.correction(pull.rows, weight.rows), left.correction(pull.cols, weight.cols)
    # Both corrections hold the block in span(L) × span(R), so each gives up half of it.
    return Pair(
        *(
            own.factor + step * (move - 0.5 * own.factor @ (own.probe.T @ move))
            for own, move in zip((left, right), moves, strict=True)
        )
    )


def step_side(
    data: Observations,
    factors: Pair,
    influence: Influence,
    step: Tensor | float,
    side: int,
    trust: Tensor,
    own_grams: bool,
    noise: float,
) -> Pair:
    """Update the left factor (side 0) or the right one (side 1), with the other held."""
    own, other = factors[side], _Side(factors[1 - side], trust)
    rank = own.shape[1]

    def sweep(probe: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
        pairs = [Pair(data.nothing[side], x) for x in (probe, features)]
        sums = data.sweep(factors, influence, *(p.swap() if side else p for p in pairs))
        return sums.pull[side], sums.weight[side]

    if own_grams:
        pull, sums = sweep(other.weighted, algebra.outer_products(other.factor) * trust[:, None])
        # The factor's rows are their own prior. It steadies lines with few clean entries, and
        # vanishes with the residual.
        prior = noise**2 * len(own) * algebra.inverse(own.T @ own)
        hessians = algebra.grams_from(sums, rank) + prior
        move = algebra.solve(hessians, pull - own @ prior)
    else:
        move = other.correction(*sweep(other.probe, other.leverage))
    moved = own + step * move
    return Pair(other.factor, moved) if side else Pair(moved, other.factor)
