"""Checks of an estimate against the data, which trust nothing that the solver reports.

‖Y − X − S‖ proves nothing: a thresholding solver makes it small whatever X is.
"""

import torch
from torch import Tensor

from lrpca.core import factors as algebra
from lrpca.core.lines import line_quantiles
from lrpca.core.observations import Observations
from lrpca.core.sampling import gaussian, spread_indices
from lrpca.kernels import Influence, Pair
from lrpca.kernels.fitted import FittedLines
from lrpca.kernels.thin import qr

# Clean entries must lie within this many times the tolerance.
WINDOW = 10.0
# The estimate of the error can be a tenth too low.
_MARGIN = 0.85
_SAMPLED_PER_RANK = 11


def is_exact(data: Observations, factors: Pair, tolerance: float) -> bool:
    """Whether enough entries to fix the factors are fitted to `tolerance`, an rms."""
    rank = algebra.rank_of(factors)
    fitted = Influence(data.filled(WINDOW * tolerance), 0.0)
    bases = Pair(*(qr(factor)[0] for factor in factors))
    leverage = [basis.square().sum(1) for basis in bases]
    features = Pair(*(torch.stack([torch.ones_like(side), side]).T for side in leverage))
    sums = data.sweep(factors, fitted, bases, features)
    counts = Pair(*(weight.select(1, 0) for weight in sums.weight))
    sides = [
        FittedLines.of(*terms, data.shape[1 - side])
        for side, terms in enumerate(zip(*sums, data.counts, leverage, strict=True))
    ]
    if all(lines.least_share == 1 for lines in sides):
        # Y itself has this rank. That says nothing if any matrix has, or if a spike is a component.
        spike = all(lines.largest_leverage > 0.999 for lines in sides)
        if data.complete and rank < min(data.shape) and not spike:
            return True
    elif any(lines.least_share <= 0.6 for lines in sides) and not _fits_stand_out(
        data, factors, counts, tolerance
    ):
        return False
    if any(lines.fewest <= rank for lines in sides):
        return False
    # The window cuts off a line that is further out, so its step would tell only a part.
    lagging = any(lines.longest_step > (0.5 * WINDOW * tolerance) ** 2 for lines in sides)
    if lagging or not sum(lines.mean_step for lines in sides) <= (_MARGIN * tolerance) ** 2:
        return False
    for side, lines in enumerate(sides):
        # With less than all of one direction lost to outliers, no Gram matrix need be formed.
        lost = rank - lines.least_held + sides[1 - side].largest_leverage
        if lost > 0.95 and not _is_redundant(
            data, factors, fitted, bases[1 - side], side, counts[side]
        ):
            return False
    return _is_plainly_connected(counts, sides[1].fewest, rank) or _is_connected(
        data, factors, fitted, counts
    )


def _fits_stand_out(data: Observations, factors: Pair, counts: Pair, tolerance: float) -> bool:
    """A wrong line also has entries in the window, by chance; but then a wider one holds more."""
    wider = Influence(data.filled(4 * WINDOW * tolerance), 0.0)
    around = data.sweep(factors, wider, data.nothing, data.filled(1.0, 1)).weight
    rank = algebra.rank_of(factors)
    return all(
        bool((count - rank > 1 + 0.5 * (more[:, 0] - rank)).all())
        for count, more in zip(counts, around, strict=True)
    )


def _is_redundant(
    data: Observations, factors: Pair, fitted: Influence, basis: Tensor, side: int, counts: Tensor
) -> bool:
    """Whether each line's fitted entries fix it even with any one of them taken away.

    An entry that alone fixes some direction would be fitted whether or not it is an outlier.
    """
    rank, nothing = basis.shape[1], data.nothing

    def weigh(features: Tensor) -> Tensor:
        pair = Pair(nothing.rows, features) if side == 0 else Pair(features, nothing.cols)
        return data.sweep(factors, fitted, nothing, pair).weight[side]

    largest = basis.square().sum(1).max()
    if max(data.shape) * rank**2 > algebra.MOST_GRAM_ENTRIES:
        return bool(weigh(basis.square()).min() > 2 * largest)
    identity, limit = (
        torch.eye(rank, dtype=basis.dtype, device=basis.device),
        float(fitted.threshold.rows[0]),
    )

    def short_of_spare(sums: Tensor) -> Tensor:
        grams = algebra.grams_from(sums, rank).sub_(1.05 * largest * identity)
        return torch.linalg.cholesky_ex(grams).info.nonzero()[:, 0]

    # A line that a sample of its entries fixes so firmly needs no pass.
    size, doubtful = int(_SAMPLED_PER_RANK * (rank + 3) * len(basis) / float(counts.median())), None
    if 4 * size < len(basis) and size * len(counts) <= algebra.MOST_GRAM_ENTRIES:
        picked = spread_indices(len(basis), size).to(basis.device)
        present = data.fitted_in_lines(factors, limit, picked, 1 - side).to(basis.dtype)
        doubtful = short_of_spare(present.T @ algebra.outer_products(basis[picked]))
    if doubtful is None or 16 * len(doubtful) > len(counts):
        doubtful = short_of_spare(weigh(algebra.outer_products(basis)))
    for lines in doubtful.split(max(1, (1 << 20) // (len(basis) * rank))):
        present = data.fitted_in_lines(factors, limit, lines, side)
        grams = (present[:, None] * basis.T) @ basis
        if torch.linalg.cholesky_ex(grams - 1e-5 * data.share * identity).info.any():
            return False
        influence = ((basis @ torch.linalg.inv(grams)) * basis).sum(2)
        if (influence[present] > 0.999).any():
            return False
    return True


def _is_plainly_connected(counts: Pair, fewest_in_column: float, rank: int) -> bool:
    """Nearly any two rows share more columns than the rank, and each column meets many of those."""
    n = len(counts.cols)
    others = int((counts.rows <= max(0.55 * n, n / 2 + rank)).sum())
    return 20 * others <= len(counts.rows) and fewest_in_column - others > 2 * rank


def _is_connected(data: Observations, factors: Pair, fitted: Influence, counts: Pair) -> bool:
    """Whether fitted entries tie all lines together, and not just each block to itself.

    Averaging over fitted entries, back and forth, flattens any vector unless they fall apart.
    """
    signal = Pair(
        *(gaussian(length, 4, factors.rows, seed) for seed, length in enumerate(data.shape))
    )
    spreads = []
    for _ in range(8):
        sums = data.sweep(factors, fitted, data.nothing, signal).weight
        signal = Pair(*(total / count[:, None] for total, count in zip(sums, counts, strict=True)))
        signal = Pair(*(side - side.mean(0) for side in signal))
        spreads.append(max(side.std(0).max().item() for side in signal))
        if spreads[-1] < 1e-5:
            return True
    # Blocks that share k of a line's c entries flatten by k / c in two rounds. k must be > rank.
    needed = 1.3 * algebra.rank_of(factors) / min(float(count.median()) for count in counts)
    return spreads[-1] < (1 - min(max(needed, 0.2), 0.6)) * spreads[-3]


def is_stationary(data: Observations, factors: Pair) -> bool:
    """Whether a robust fit would stay near the estimate, as opposed to the solver having frozen."""
    medians = line_quantiles(data, factors, 128, 0.5)
    influence = Influence(Pair(*(2 * median for median in medians)))
    sums = data.sweep(factors, influence, factors, data.nothing).pull
    left, right = factors
    step = Pair(
        torch.cat([algebra.precondition(sums.rows, right), left], 1),
        torch.cat([right, algebra.precondition(sums.cols, left)], 1),
    )
    size = sum(median.square().mean().item() for median in medians) ** 0.5
    return algebra.rms(step) / data.share <= 0.5 * size
