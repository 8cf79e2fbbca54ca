"""Checks of an estimate against the data, whatever the method says of its own progress.

‖Y − X − S‖ proves nothing: a thresholding solver makes it small whatever X is. An entry counts as
fitted if its residual is within `WINDOW` tolerances. X is exact if the fitted entries determine it:

- each line has more of them than the rank, and more than chance would give;
- they are not just the zeros of a line that is mostly something else;
- they fix the line even with any one of them taken away;
- a least-squares step on them would move X by less than the tolerance, and no line by much;
- they tie all lines together.

`is_exact` asks that of a whole matrix, or of each in a stack. `audit_rows` asks the same of each
row in a block of a larger one, whose right factor has been audited already.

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
from lrpca.core.data.votes import every, some
from lrpca.core.residuals.lines import median_residuals
from lrpca.core.tolerance import WINDOW
from lrpca.kernels import Influence, Pair
from lrpca.kernels.fitted import FittedLines
from lrpca.kernels.reference.gram import are_definite
from lrpca.kernels.reference.quantiles import median
from lrpca.kernels.scalars import Scalar, beside, per_matrix, read
from lrpca.kernels.thin import qr

# In tolerances: the reach of the wider window that the fitted entries are compared with.
WIDER_WINDOW = 40.0
# The estimate of the error can be a tenth too low.
MARGIN = 0.85
# The window cuts off a line that is further out than this, so its step would tell only a part.
LONGEST_STEP = 0.5 * WINDOW
# A line with a greater share of its entries fitted did not get them by chance.
_BEYOND_CHANCE = 0.6
# In standard errors: a share of fitted entries that is lower than chance would make it.
_SURE = 4.0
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


def is_exact(data: Observations, factors: Pair, tolerance: Scalar) -> Scalar:
    """Whether enough entries to fix the factors are fitted to `tolerance`, an rms."""
    found = _FittedEntries(data, factors, tolerance, sides=(0, 1))
    rows, cols = found.extremes.values()
    # Y itself has this rank. That says nothing if any matrix has, or if a spike is a component.
    no_spike = (rows.largest_leverage <= SOLE) | (cols.largest_leverage <= SOLE)
    plainly = found.are_all & no_spike & (found.rank < min(data.shape))
    if every(plainly):
        return plainly
    passes = is_within(rows.mean_step + cols.mean_step, tolerance)
    for side in (0, 1):
        if some(passes) and (failing := list(found.undetermined(side))):
            passes = passes & read(~torch.cat(failing, -1).any(-1, keepdim=True))
    return plainly | (passes & found.are_connected() if some(passes) else passes)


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
    failed = torch.cat([data.sample.rows[:0], *map(_where, found.undetermined(0))]).unique()
    return RowAudit(failed, found.extremes[0].mean_step, found.are_all)


def is_within(squared_error: Scalar, tolerance: Scalar) -> Scalar:
    return squared_error <= (MARGIN * tolerance) ** 2


def locked_on_zeros(
    data: Observations, factors: Pair, side: int, fitted: Tensor, window: Influence
) -> Tensor:
    """Lines that are estimated as zeros, though they are mostly not, and fit less than is usual.

    Values that were lost and stored as 0 agree with each other, whatever the line was.
    """
    own, other, observed = factors[side], factors[1 - side], data.counts[side]
    squares = ((own @ (other.mT @ other)) * own).sum(-1) / other.shape[-2]
    usual = median(fitted / observed)
    least = usual - _SURE * (usual * (1 - usual) / observed).sqrt()
    return (squares <= window.threshold[side] ** 2) & (fitted / observed < least.clamp_max(0.5))


class _FittedEntries:
    """What one pass tells of the fitted entries in the rows (side 0) and the columns (side 1)."""

    def __init__(
        self, data: Observations, factors: Pair, tolerance: Scalar, sides: tuple[int, ...]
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
        self.leverage = Pair(*(basis.square().sum(-1) for basis in self.bases))
        features = Pair(
            *(torch.stack([torch.ones_like(side), side], -2).mT for side in self.leverage)
        )
        self.pull, self.weight = data.sweep(factors, self.window, self.bases, features)
        self.counts = Pair(*(weight[..., 0] for weight in self.weight))
        terms = list(zip(self.pull, self.weight, data.counts, self.leverage, strict=True))
        self.extremes = {k: FittedLines.of(*terms[k], data.shape[1 - k]) for k in sides}
        self.are_all = data.complete and self.extremes[sides[0]].least_share == 1

    def undetermined(self, side: int) -> Iterator[Tensor]:
        """True at the lines that fail each check in turn. One that the worst passes is skipped."""
        worst, counts, rank = self.extremes[side], self.counts[side], self.rank
        held, limit = self.weight[side][..., 1], (LONGEST_STEP * self.tolerance) ** 2
        if some(worst.fewest <= rank):
            yield counts <= rank
        if not every(worst.longest_step <= limit):
            yield ~(self._needed_curvature(side) <= held / max(rank, 1))
        if any(some(lines.least_share <= _BEYOND_CHANCE) for lines in self.extremes.values()):
            # A wrong line also has entries in the window, by chance; but a wider one holds more.
            yield counts - rank <= 1 + 0.5 * (self._wider_counts[side][..., 0] - rank)
            yield locked_on_zeros(self.data, self.factors, side, counts, self.window)
        other = self.extremes.get(1 - side)
        largest = other.largest_leverage if other else float(self.leverage[1 - side].max())
        # No direction of a line has lost more curvature than all its unfitted entries held.
        lost = rank - worst.least_held
        if some(lost + largest > _NEARLY_A_DIRECTION):
            yield self._loosely_fixed(side)
        elif some(worst.longest_step > (1 - lost) ** 2 * limit):
            yield self._failing(side, _where(self._needed_curvature(side) > 1 - (rank - held)))

    def are_connected(self) -> Scalar:
        """Whether they tie all lines together, and not just each block of the matrix to itself.

        Averaging over fitted entries, back and forth, flattens any vector unless they fall apart.
        """
        data, counts, rank = self.data, self.counts, self.rank
        m, n = data.shape
        # Plainly so if nearly any two rows share more columns than the rank, and each column meets
        # many such rows.
        poor = read((counts.rows <= max(WELL_FITTED * n, n / 2 + rank)).sum(-1, keepdim=True))
        plainly = (poor <= FEW_ROWS * m) & (self.extremes[1].fewest - poor > 2 * rank)
        if data.stacked or plainly:
            return plainly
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

    def _pull_in_steps(self, side: int) -> Tensor:
        """In units of the longest step, as a length in the other side's basis."""
        longest = LONGEST_STEP * self.tolerance * math.sqrt(self.data.shape[1 - side])
        return self.pull[side] / per_matrix(beside(self.pull[side], longest))

    def _needed_curvature(self, side: int) -> Tensor:
        """A line's step is G⁻¹ pull, so it is short enough if no eigenvalue of G is under this."""
        return self._pull_in_steps(side).norm(dim=-1)

    @cached_property
    def _wider_counts(self) -> Pair:
        data, wider = self.data, Influence(self.data.filled(WIDER_WINDOW * self.tolerance), 0.0)
        return data.sweep(self.factors, wider, data.nothing, data.filled(1.0, 1)).weight

    def _loosely_fixed(self, side: int) -> Tensor:
        """`_failing` among all lines. One whose Gram matrix is plainly large enough is spared."""
        data, rank, basis = self.data, self.rank, self.bases[1 - side]
        count, length = data.shape[side], data.shape[1 - side]
        largest = self.leverage[1 - side].amax(-1, keepdim=True)
        if max(data.shape) * rank**2 > algebra.MOST_GRAM_ENTRIES:
            return self._sums(side, basis.square()).amin(-1) <= 2 * largest
        needed = self._needed_curvature(side)

        def in_doubt(sums: Tensor, share_read: float = 1.0) -> Tensor:
            grams, least = algebra.grams_from(sums, rank), needed * share_read
            grams.diagonal(dim1=-2, dim2=-1).sub_(least.maximum(_SPARE * largest)[..., None])
            return _where(~are_definite(grams))

        # A line that a sample of its entries fixes so firmly needs no pass.
        usual = 1 if data.stacked else max(float(self.counts[side].median()), 1)
        size, doubtful = int(_SAMPLED_PER_RANK * (rank + 3) * length / usual), None
        if size < _SMALL_SAMPLE * length and size * count <= algebra.MOST_GRAM_ENTRIES:
            picked = beside(basis, spread_indices(length, size))
            present = self._fitted(picked, 1 - side).to(basis.dtype)
            doubtful = in_doubt(present.T @ algebra.outer_products(basis[picked]), size / length)
        if doubtful is None or len(doubtful) > _FEW_DOUBTFUL * count:
            doubtful = in_doubt(self._sums(side, algebra.outer_products(basis)))
        return self._failing(side, doubtful)

    def _failing(self, side: int, doubtful: Tensor) -> Tensor:
        """Those whose own r × r system is singular, rests on one entry, or gives a long step."""
        data, rank, bases = self.data, self.rank, self.bases[1 - side]
        failing = torch.zeros_like(self.counts[side], dtype=torch.bool).contiguous()
        if not len(doubtful):
            return failing
        identity = torch.eye(rank, dtype=bases.dtype, device=bases.device)
        least = SINGULAR * (data.share.max().item() if data.stacked else data.share) * identity
        pulls = self._pull_in_steps(side).flatten(0, -2)
        for lines in doubtful.split(max(1, _ENTRIES_AT_ONCE // (bases.shape[-2] * rank))):
            basis = bases[lines // data.shape[side]] if data.stacked else bases
            present = self._fitted(lines, side)
            grams = (present[:, None] * basis.mT) @ basis
            inverses = torch.linalg.inv_ex(grams).inverse
            sole = present & (((basis @ inverses) * basis).sum(2) > SOLE)
            far = (inverses @ pulls[lines, :, None]).norm(dim=(1, 2)) > 1
            failing.view(-1)[lines] = ~are_definite(grams - least) | sole.any(1) | far
        return failing

    def _fitted(self, lines: Tensor, side: int) -> Tensor:
        return self.data.fitted_in_lines(self.factors, WINDOW * self.tolerance, lines, side)

    def _sums(self, side: int, features: Tensor) -> Tensor:
        """For each line, the sum of `features` over its fitted entries."""
        nothing = self.data.nothing
        pair = Pair(features, nothing.cols) if side else Pair(nothing.rows, features)
        return self.data.sweep(self.factors, self.window, nothing, pair).weight[side]


def _where(failing: Tensor) -> Tensor:
    """The lines of a stack are numbered through all its matrices."""
    return failing.flatten().nonzero()[:, 0]


def is_stationary(data: Observations, factors: Pair) -> bool:
    """Whether a robust fit would stay near the estimate, as opposed to the solver having frozen."""
    medians = median_residuals(data, factors)
    influence = Influence(Pair(*(2 * side for side in medians)))
    sums = data.sweep(factors, influence, factors, data.nothing).pull
    left, right = factors
    step = Pair(
        torch.cat([algebra.precondition(sums.rows, right), left], 1),
        torch.cat([right, algebra.precondition(sums.cols, left)], 1),
    )
    size = sum(side.square().mean().item() for side in medians) ** 0.5
    return algebra.rms(step) / data.share <= 0.5 * size
