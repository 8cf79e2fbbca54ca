"""Checks of an estimate against the data, whatever the method says of its own progress.

‖Y − X − S‖ proves nothing: a thresholding solver makes it small whatever X is. An entry counts as
fitted if its residual is within `WINDOW` tolerances. X is exact if the fitted entries determine it:

- each line has more of them than the rank, and more than chance would give;
- they fix the line even with any one of them taken away;
- a least-squares step on them would move X by less than the tolerance, and no line by much;
- they tie all lines together.

`is_exact` asks that of a whole matrix. `audit_rows` asks the same of each row in a block of a
larger one, whose right factor has been audited already.

Two things happen outside, in `run.py`. The data comes here under the gains of `Method.units`, so a
method can choose the units in which the tolerance holds. And a matrix of zeros with a few scattered
entries is given X = 0 and called exact on the evidence of `degenerate.py`, with no audit.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra.sampling import gaussian, spread_indices
from lrpca.core.data.observations import Observations
from lrpca.core.residuals.lines import median_residuals
from lrpca.core.tolerance import WINDOW
from lrpca.kernels import Influence, Pair
from lrpca.kernels.fitted import FittedLines
from lrpca.kernels.thin import qr

# In tolerances: the reach of the wider window that the fitted entries are compared with.
WIDER_WINDOW = 40.0
# The estimate of the error can be a tenth too low.
MARGIN = 0.85
# The window cuts off a line that is further out than this, so its step would tell only a part.
LONGEST_STEP = 0.5 * WINDOW
# A line with a greater share of its entries fitted did not get them by chance.
_BEYOND_CHANCE = 0.6
# An entry with this leverage fixes a direction alone, and is fitted even if it is an outlier.
SOLE = 0.999
# While outliers take under this much of one direction from a line, no Gram matrix need be formed.
_NEARLY_A_DIRECTION = 0.95
# A Gram matrix has entries to spare over this multiple of the largest leverage, and is singular
# under this share of a whole line's.
_SPARE, SINGULAR = 1.05, 1e-5
# Fitted entries for each unknown of a line, in a sample that may spare a pass.
_SAMPLED_PER_RANK = 11
# That sample serves if it is under this share of a line, and leaves under this share in doubt.
_SMALL_SAMPLE, _FEW_DOUBTFUL = 1 / 4, 1 / 16
# Doubtful lines are checked in parts of this size, to bound the memory.
_ENTRIES_AT_ONCE = 1 << 20
# Rows with this share of their entries fitted overlap widely, and this share of them may have less.
WELL_FITTED, FEW_ROWS = 0.55, 1 / 20
# Rounds of averaging, the random vectors that are averaged, and the spread at which they are flat.
_MIXING_ROUNDS, _SIGNALS, _FLAT = 8, 4, 1e-5
# The flattening that two rounds must show: a margin over rank / entries, within these bounds.
_MIXING_MARGIN, _LEAST_MIXING, _MOST_MIXING = 1.3, 0.2, 0.6


def is_exact(data: Observations, factors: Pair, tolerance: float) -> bool:
    """Whether enough entries to fix the factors are fitted to `tolerance`, an rms."""
    found = _FittedEntries(data, factors, tolerance, sides=(0, 1))
    if found.are_all:
        # Y itself has this rank. That says nothing if any matrix has, or if a spike is a component.
        spike = all(lines.largest_leverage > SOLE for lines in found.extremes.values())
        if found.rank < min(data.shape) and not spike:
            return True
    if not is_within(sum(lines.mean_step for lines in found.extremes.values()), tolerance):
        return False
    if any(len(lines) for side in (0, 1) for lines in found.undetermined(side)):
        return False
    return found.are_connected()


class RowAudit(NamedTuple):
    undetermined: Tensor
    """The indices of the rows that their fitted entries do not pin down."""
    squared_error: float
    """As estimated for all rows, per entry. `is_within` judges it."""
    all_fitted: bool
    """Whether every entry is observed and fitted. If so in all blocks, Y itself has this rank."""


def audit_rows(data: Observations, factors: Pair, tolerance: float) -> RowAudit:
    """With the right factor taken as true. Every row must have an observed entry."""
    found = _FittedEntries(data, factors, tolerance, sides=(0,))
    failed = torch.cat([data.sample.rows[:0], *found.undetermined(0)]).unique()
    return RowAudit(failed, found.extremes[0].mean_step, found.are_all)


def is_within(squared_error: float, tolerance: float) -> bool:
    return squared_error <= (MARGIN * tolerance) ** 2


class _FittedEntries:
    """What one pass tells of the fitted entries in the rows (side 0) and the columns (side 1)."""

    def __init__(
        self, data: Observations, factors: Pair, tolerance: float, sides: tuple[int, ...]
    ) -> None:
        self.data, self.factors, self.tolerance = data, factors, tolerance
        self.rank, self.window = (
            algebra.rank_of(factors),
            Influence(data.filled(WINDOW * tolerance), 0.0),
        )
        # A side's lines are fitted in the other side's basis.
        self.bases = Pair(
            *(qr(factors[k])[0] if 1 - k in sides else data.nothing[k] for k in (0, 1))
        )
        self.leverage = Pair(*(basis.square().sum(1) for basis in self.bases))
        features = Pair(*(torch.stack([torch.ones_like(side), side]).T for side in self.leverage))
        self.pull, self.weight = data.sweep(factors, self.window, self.bases, features)
        self.counts = Pair(*(weight.select(1, 0) for weight in self.weight))
        terms = list(zip(self.pull, self.weight, data.counts, self.leverage, strict=True))
        self.extremes = {k: FittedLines.of(*terms[k], data.shape[1 - k]) for k in sides}
        self.are_all = data.complete and all(x.least_share == 1 for x in self.extremes.values())

    def undetermined(self, side: int) -> Iterator[Tensor]:
        """The lines that fail each check in turn. A check is skipped if its worst line passes."""
        worst, counts, rank = self.extremes[side], self.counts[side], self.rank
        if worst.fewest <= rank:
            yield _where(counts <= rank)
        if not worst.longest_step <= (limit := (LONGEST_STEP * self.tolerance) ** 2):
            mean_curvature = self.weight[side][:, 1] / max(rank, 1)
            yield _where(~(self._needed_curvature(side) <= mean_curvature))
        if any(lines.least_share <= _BEYOND_CHANCE for lines in self.extremes.values()):
            # A wrong line also has entries in the window, by chance; but a wider one holds more.
            yield _where(counts - rank <= 1 + 0.5 * (self._wider_counts[side][:, 0] - rank))
        other = self.extremes.get(1 - side)
        largest = other.largest_leverage if other else float(self.leverage[1 - side].max())
        # No direction of a line has lost more curvature than all its unfitted entries held.
        lost = rank - worst.least_held
        if lost + largest > _NEARLY_A_DIRECTION:
            yield from self._loosely_fixed(side)
        elif worst.longest_step > (1 - lost) ** 2 * limit:
            least_curvature = 1 - (rank - self.weight[side][:, 1])
            yield from self._failing(side, _where(self._needed_curvature(side) > least_curvature))

    def are_connected(self) -> bool:
        """Whether they tie all lines together, and not just each block of the matrix to itself.

        Averaging over fitted entries, back and forth, flattens any vector unless they fall apart.
        """
        data, counts, rank = self.data, self.counts, self.rank
        m, n = data.shape
        # Plainly so if nearly any two rows share more columns than the rank, and each column meets
        # many such rows.
        poor = int((counts.rows <= max(WELL_FITTED * n, n / 2 + rank)).sum())
        if poor <= FEW_ROWS * m and self.extremes[1].fewest - poor > 2 * rank:
            return True
        signal = Pair(*(gaussian(data.shape[k], _SIGNALS, self.factors.rows, k) for k in (0, 1)))
        spreads = []
        for _ in range(_MIXING_ROUNDS):
            sums = data.sweep(self.factors, self.window, data.nothing, signal).weight
            means = (total / count[:, None] for total, count in zip(sums, counts, strict=True))
            signal = Pair(*(side - side.mean(0) for side in means))
            spreads.append(max(side.std(0).max().item() for side in signal))
            if spreads[-1] < _FLAT:
                return True
        # Two rounds flatten blocks that share k of a line's c entries by k / c; we need k > rank.
        needed = _MIXING_MARGIN * rank / min(float(count.median()) for count in counts)
        return spreads[-1] < (1 - min(max(needed, _LEAST_MIXING), _MOST_MIXING)) * spreads[-3]

    def _longest_step(self, side: int) -> float:
        """As a length in the other side's basis."""
        return LONGEST_STEP * self.tolerance * math.sqrt(self.data.shape[1 - side])

    def _needed_curvature(self, side: int) -> Tensor:
        """A line's step is G⁻¹ pull, so it is short enough if no eigenvalue of G is under this."""
        return (self.pull[side] / self._longest_step(side)).norm(dim=1)

    @cached_property
    def _wider_counts(self) -> Pair:
        data, wider = self.data, Influence(self.data.filled(WIDER_WINDOW * self.tolerance), 0.0)
        return data.sweep(self.factors, wider, data.nothing, data.filled(1.0, 1)).weight

    def _loosely_fixed(self, side: int) -> Iterator[Tensor]:
        """`_failing` among all lines. One whose Gram matrix is plainly large enough is spared."""
        data, rank, basis, counts = self.data, self.rank, self.bases[1 - side], self.counts[side]
        largest = self.leverage[1 - side].max()
        if max(data.shape) * rank**2 > algebra.MOST_GRAM_ENTRIES:
            yield _where(self._sums(side, basis.square()).amin(1) <= 2 * largest)
            return
        needed = self._needed_curvature(side)

        def in_doubt(sums: Tensor, share_read: float = 1.0) -> Tensor:
            grams, least = algebra.grams_from(sums, rank), needed * share_read
            grams.diagonal(dim1=1, dim2=2).sub_(least.maximum(_SPARE * largest)[:, None])
            return _where(torch.linalg.cholesky_ex(grams).info)

        # A line that a sample of its entries fixes so firmly needs no pass.
        size = int(_SAMPLED_PER_RANK * (rank + 3) * len(basis) / max(float(counts.median()), 1))
        doubtful = None
        if size < _SMALL_SAMPLE * len(basis) and size * len(counts) <= algebra.MOST_GRAM_ENTRIES:
            picked = spread_indices(len(basis), size).to(basis.device)
            present = self._fitted(picked, 1 - side).to(basis.dtype)
            doubtful = in_doubt(
                present.T @ algebra.outer_products(basis[picked]), size / len(basis)
            )
        if doubtful is None or len(doubtful) > _FEW_DOUBTFUL * len(counts):
            doubtful = in_doubt(self._sums(side, algebra.outer_products(basis)))
        yield from self._failing(side, doubtful)

    def _failing(self, side: int, doubtful: Tensor) -> Iterator[Tensor]:
        """Those whose own r × r system is singular, rests on one entry, or gives a long step."""
        if not len(doubtful):
            return
        data, rank, basis = self.data, self.rank, self.bases[1 - side]
        identity = torch.eye(rank, dtype=basis.dtype, device=basis.device)
        for lines in doubtful.split(max(1, _ENTRIES_AT_ONCE // (len(basis) * rank))):
            present = self._fitted(lines, side)
            grams = (present[:, None] * basis.T) @ basis
            singular = torch.linalg.cholesky_ex(grams - SINGULAR * data.share * identity).info > 0
            inverses = torch.linalg.inv_ex(grams).inverse
            sole = present & (((basis @ inverses) * basis).sum(2) > SOLE)
            steps = inverses @ (self.pull[side][lines, :, None] / self._longest_step(side))
            yield lines[singular | sole.any(1) | (steps.norm(dim=(1, 2)) > 1)]

    def _fitted(self, lines: Tensor, side: int) -> Tensor:
        return self.data.fitted_in_lines(self.factors, WINDOW * self.tolerance, lines, side)

    def _sums(self, side: int, features: Tensor) -> Tensor:
        """For each line, the sum of `features` over its fitted entries."""
        nothing = self.data.nothing
        pair = Pair(features, nothing.cols) if side else Pair(nothing.rows, features)
        return self.data.sweep(self.factors, self.window, nothing, pair).weight[side]


def _where(failing: Tensor) -> Tensor:
    return failing.nonzero()[:, 0]


def is_stationary(data: Observations, factors: Pair) -> bool:
    """Whether a robust fit would stay near the estimate, as opposed to the solver having frozen."""
    medians = median_residuals(data, factors)
    influence = Influence(Pair(*(2 * median for median in medians)))
    sums = data.sweep(factors, influence, factors, data.nothing).pull
    left, right = factors
    step = Pair(
        torch.cat([algebra.precondition(sums.rows, right), left], 1),
        torch.cat([right, algebra.precondition(sums.cols, left)], 1),
    )
    size = sum(median.square().mean().item() for median in medians) ** 0.5
    return algebra.rms(step) / data.share <= 0.5 * size
