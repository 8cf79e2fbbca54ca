"""Solving afresh the few lines that stay far off when all the others are fitted without noise.

Such a line has locked on entries that agree by chance. With the other factor known, it is a small
problem of its own, and the right answer is the one that fits the most entries.
"""

import torch
from torch import Tensor

from lrpca.core import factors as algebra
from lrpca.core.dense import DenseObservations
from lrpca.core.noise import noise_of
from lrpca.core.sampling import gaussian
from lrpca.kernels import Influence, Pair

_MOST_WORK = 1 << 20
_MOST_RANK = 16
_NOISELESS = 1e-4
LONGEST_SHORT = 64
_TRIES, _FEWEST_TRIES = 96, 4
_DIVERSE_ROUNDS = 18
# The window closes slowly while it holds outliers, and then quickly.
_CLOSING = (0.85,) * 34 + (0.4,) * 8


@torch.no_grad()
def with_stragglers_solved(data: DenseObservations, factors: Pair) -> Pair:
    rank, size = algebra.rank_of(factors), algebra.rms(factors)
    noise = noise_of(data, factors)
    if rank > _MOST_RANK or not noise < _NOISELESS * size:
        return factors
    window = max(10 * noise, 100 * torch.finfo(data.dtype).eps * size, 1e-9 * size)
    fitted = Influence(data.filled(window), 0.0)
    counts = data.sweep(factors, fitted, data.nothing, data.filled(1.0, 1)).weight
    for side in (0, 1):
        count, length = counts[side][:, 0], data.shape[1 - side]
        share = count / data.counts[side]
        lines = ((share < 0.6 * share.median()) | (count <= rank + 1)).nonzero()[:, 0]
        if are_worth_solving(len(lines), len(count), length, rank):
            own = Pair(factors[side][lines], factors[1 - side])
            best = solved_afresh(data.scaled_lines(lines, side), own, window)
            solved = factors[side].index_copy(0, lines, best)
            factors = Pair(factors.rows, solved) if side else Pair(solved, factors.cols)
    return factors


def are_worth_solving(count: int, among: int, length: int, rank: int) -> bool:
    few = 0 < count <= among / 4 and _FEWEST_TRIES * count * length <= _MOST_WORK
    return few and 0 < rank <= _MOST_RANK


def solved_afresh(
    lines: Tensor,
    factors: Pair,
    window: Tensor | float,
    thorough: bool = True,
    tries: int | None = None,
) -> Tensor:
    """The left factor that brings the most entries of each row of `lines` within `window`."""
    values, basis, old = lines.double()[:, None], factors.cols.double(), factors.rows.double()
    tries = tries or min(_TRIES, _MOST_WORK // lines.numel())
    if len(basis) <= LONGEST_SHORT or not thorough:
        found = _from_subsets(values, basis, tries)
    else:
        found = _annealed(values, basis, old[:, None], tries)
    # A subset is fitted whatever it holds, so only what comes on top is evidence.
    candidates = torch.cat([old[:, None], found.nan_to_num()], 1)
    fits = ((values - candidates @ basis.T).abs() <= window).sum(2)
    fits[:, 0].clamp_min_(basis.shape[1])
    return candidates[torch.arange(len(lines), device=lines.device), fits.argmax(1)].to(lines)


def _from_subsets(values: Tensor, basis: Tensor, count: int) -> Tensor:
    """Each fits as many of a line's entries, drawn at random, as there are unknowns."""
    draws = gaussian(count, len(basis), basis).where(values == values, -torch.inf)
    weights = torch.zeros_like(draws).scatter_(2, draws.topk(basis.shape[1]).indices, 1.0)
    return algebra.weighted_fit(values, weights, basis)


def _annealed(values: Tensor, basis: Tensor, old: Tensor, starts: int) -> Tensor:
    """Reweighted least squares in a closing Gaussian window.

    Each start weights the entries in its own way at first. Two begin close around the old fit.
    """
    emphasis = gaussian(starts, len(basis), basis).mul(0.7).exp()
    scale = values.abs().nanmedian(2, keepdim=True).values.repeat(1, starts, 1)
    fit = old.new_zeros(len(values), starts, basis.shape[1])
    for start, share in enumerate((0.1, 0.02)):
        fit[:, start], scale[:, start], emphasis[start] = old[:, 0], share * scale[:, start], 1
    for index, closing in enumerate(_CLOSING):
        residuals = values - fit @ basis.T
        weights = (-0.5 * (residuals / scale).square()).clamp_min(-60).exp()
        weights = weights * emphasis if index < _DIVERSE_ROUNDS else weights
        fit = fit + algebra.weighted_fit(residuals, weights.where(weights > 1e-20, 0), basis)
        scale = scale * closing
    return fit
