"""Fitting lines to a factor that is known: y ≈ B z for each line y, with outliers and gaps.

New rows of an estimator, the rows of a block and the stuck lines of a solve are all fitted here.
Each line is a row of `lines`, NaN is missing, and no line affects another.
"""

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra.sampling import gaussian

# In a line up to this long, some random subset is likely to hold no outlier.
SHORT_LINE = 64
# The starts of a search, and the entries that all its starts may read together.
MOST_STARTS, FEWEST_STARTS, _MOST_WORK = 96, 4, 1 << 20
# Past this rank a Gram matrix for each start costs too much.
MOST_RANK = 16
# If a greater share of the lines fail, the fault is in the factor and not in them.
_MOST_FAILING = 0.25

# Reweighted least squares settles within these, as far as a line's level needs.
_CAUCHY_ROUNDS = 12
# In median residuals. The second term keeps it above zero for a line that is fitted exactly.
_CAUCHY_WIDTH, _LEAST_WIDTH = 3, 1e-12

# The annealed window closes slowly while it holds outliers, and then quickly.
_CLOSING = (0.85,) * 34 + (0.4,) * 8
# For this many rounds each start weights the entries in its own way, by log-normal numbers.
_DIVERSE_ROUNDS, _DIVERSITY = 18, 0.7
# Two starts are at the old fit, with windows of these shares of the line's median entry.
_NEAR_WINDOWS = (0.1, 0.02)


def weighted_fit(lines: Tensor, weights: Tensor, basis: Tensor) -> Tensor:
    """z = (Bᵀ W B)⁻¹ Bᵀ W y."""
    weights = (weights * (lines == lines)).nan_to_num()
    products = (weights @ algebra.outer_products(basis)).flatten(0, -2)
    grams = algebra.grams_from(products, basis.shape[1])
    targets = (weights * lines).nan_to_num() @ basis
    return algebra.solve(grams, targets.flatten(0, -2)).view(targets.shape)


def cauchy_fit(lines: Tensor, basis: Tensor) -> Tensor:
    """Reweighted least squares with w = 1 / (1 + (e / s)²), from each line's median."""
    residuals, least = lines - lines.nanmedian(1, keepdim=True).values, median_size(lines)
    for _ in range(_CAUCHY_ROUNDS):
        scale = (_CAUCHY_WIDTH * median_size(residuals) + _LEAST_WIDTH * least)[:, None]
        fitted = weighted_fit(lines, 1 / (1 + (residuals / scale).square()), basis)
        residuals = lines - fitted @ basis.T
    return fitted


def consensus_fit(
    lines: Tensor,
    basis: Tensor,
    start: Tensor,
    window: Tensor | float,
    starts: int | None = None,
    anneal: bool = True,
) -> Tensor:
    """The z that brings the most entries within `window`, among `start` and fits from new starts.

    Short lines are fitted to random subsets, as in RANSAC. Long ones, if `anneal`, are fitted by
    graduated non-convexity. By default there are as many `starts` as the work allows.
    """
    values, basis, old = lines.double()[:, None], basis.double(), start.double()[:, None]
    starts = starts or min(MOST_STARTS, _MOST_WORK // lines.numel())
    if len(basis) <= SHORT_LINE or not anneal:
        found = _from_subsets(values, basis, starts)
    else:
        found = _annealed(values, basis, old, starts)
    candidates = torch.cat([old, found.nan_to_num()], 1)
    fits = ((values - candidates @ basis.T).abs() <= window).sum(2)
    # A subset is fitted whatever it holds, so only what comes on top is evidence.
    fits[:, 0].clamp_min_(basis.shape[1])
    return candidates[torch.arange(len(lines), device=lines.device), fits.argmax(1)].to(lines)


def are_worth_refitting(count: int, among: int, basis: Tensor) -> bool:
    """Whether `count` lines that have failed are few enough for a `consensus_fit`."""
    length, rank = basis.shape
    few = 0 < count <= _MOST_FAILING * among and FEWEST_STARTS * count * length <= _MOST_WORK
    return few and 0 < rank <= MOST_RANK


def median_size(lines: Tensor) -> Tensor:
    return lines.abs().nanmedian(1).values


def _from_subsets(values: Tensor, basis: Tensor, count: int) -> Tensor:
    """Each fits as many of a line's entries, drawn at random, as there are unknowns."""
    draws = gaussian(count, len(basis), basis).where(values == values, -torch.inf)
    weights = torch.zeros_like(draws).scatter_(2, draws.topk(basis.shape[1]).indices, 1.0)
    return weighted_fit(values, weights, basis)


def _annealed(values: Tensor, basis: Tensor, old: Tensor, starts: int) -> Tensor:
    """Reweighted least squares with w = exp(−e² / 2s²), while s falls."""
    emphasis = gaussian(starts, len(basis), basis).mul(_DIVERSITY).exp()
    scale = values.abs().nanmedian(2, keepdim=True).values.repeat(1, starts, 1)
    fit = old.new_zeros(len(values), starts, basis.shape[1])
    for start, share in enumerate(_NEAR_WINDOWS):
        fit[:, start], scale[:, start], emphasis[start] = old[:, 0], share * scale[:, start], 1
    for index, closing in enumerate(_CLOSING):
        residuals = values - fit @ basis.T
        # Tiny weights become zeros, since denormal numbers are very slow.
        weights = (-0.5 * (residuals / scale).square()).clamp_min(-60).exp()
        weights = weights * emphasis if index < _DIVERSE_ROUNDS else weights
        fit = fit + weighted_fit(residuals, weights.where(weights > 1e-20, 0), basis)
        scale = scale * closing
    return fit
