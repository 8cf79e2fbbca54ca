"""One process's rows of the left factor, the right factor that all share, and the layers on them.

A layer reads each block once: it moves the block's rows, then adds up what the block asks of the
columns. Only those sums and the pilot's rows of the left factor pass between processes.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra.regression import are_worth_refitting, consensus_fit
from lrpca.core.data.dense import DenseObservations
from lrpca.core.driver import audit
from lrpca.kernels import Influence, Matrix, Pair
from lrpca.kernels.reference.gram import inverse
from lrpca.kernels.reference.quantiles import weighted_median
from lrpca.kernels.scalars import Scalar, at_most
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.adaptive.layers import AdaptiveLayer
from lrpca.network.adaptive.newton import LEAST_CURVATURE, line_weights
from lrpca.network.adaptive.polish import STUCK
from lrpca.network.adaptive.state import FALLING, PATIENCE, STALLED
from lrpca.network.adaptive.statistics import measure
from lrpca.scale.block import Block, RightFactor
from lrpca.scale.pilot import Pilot, refuse_unsampled
from lrpca.scale.shard import Shard, count_observed
from lrpca.scale.team import Team

# The layers that a block gets to fit its rows to the sample's right factor.
_MOST_ROW_STEPS = 30
# In deviations of the noise: the reach of a fitted entry.
_NOISY_WINDOW = 5.0
# The share of clean entries that the first statistics assume.
_FIRST_CLEAN = 0.5


class RowTotals(NamedTuple):
    """What `audit.audit_rows` found, summed over blocks."""

    undetermined: float = 0.0
    squared_error: float = 0.0
    """Summed over the rows."""
    unfitted_blocks: float = 0.0
    """Those with a gap, or an entry that is not fitted."""

    @staticmethod
    def of(parts: Iterable["RowTotals"]) -> "RowTotals":
        return RowTotals(*map(math.fsum, zip(*parts, strict=True)))


class Estimate:
    def __init__(self, shard: Shard, team: Team, pilot: Pilot, network: AdaptiveNetwork) -> None:
        self.shard, self.team, self.pilot = shard, team, pilot
        self.layers = [x for x in (*network.layers, network.tail) if isinstance(x, AdaptiveLayer)]
        self.sampled, self.right = pilot.factors
        self.left = self.right.new_zeros(shard.shape[0], self.right.shape[1])
        self.counts = self.right.new_zeros(shard.shape[0])
        self.scales = torch.zeros_like(self.counts)
        self.plateau, self.lowest = 0, math.inf
        self.eps = torch.finfo(shard.dtype).eps
        nonzero = (pilot.values.abs() > 0).sum(1)
        self.size = weighted_median(self._row_sizes(self.sampled), nonzero).item() or 1.0
        """The root mean square of a typical row that is not zero."""
        self.audited: RowTotals | None = None
        """This process's share of `audit_rows`, if it is known without another read."""
        self.tolerance = max(pilot.tol, 2 * self.eps) * self.size
        clean = measure(pilot.data, pilot.factors, _FIRST_CLEAN).clean
        self.stats = measure(pilot.data, pilot.factors, clean)

    def start(self) -> None:
        """Fit each row to the pilot's right factor, a block at a time."""
        self.team.own(self._fit_rows)
        self._resample()

    def step(self, stillness: float) -> float:
        """One recurrent layer. Returns the root mean square of the change."""
        right = RightFactor.of(Pair(self.sampled, self.right), self.stats, self.pilot.data.share)
        inverted = inverse(self.sampled.T @ self.sampled)
        totals: list[Tensor] = []
        self.audited = None
        for rows in self.shard.blocks():
            block = self._block(rows)
            if self.plateau < PATIENCE:
                self.scales[rows] = self._row_scales(block, self.left[rows], right)
            scales = self.scales[rows]
            sizes = Pair(scales, self.stats.scales.cols)
            influence, step = self.layers[-1].values(self.stats._replace(scales=sizes), stillness)
            moves = step * block.row_moves(self.left[rows], right, influence)
            moves *= self.left[rows].any(1, keepdim=True)  # Only outliers pull on a zero row.
            self.left[rows] += moves
            weights = line_weights(scales, self.stats.typical)
            sums = block.column_sums(
                Pair(self.left[rows], self.right), influence, weights, inverted
            )
            sums.append((self._row_sizes(moves).square() * weights).sum())
            totals = [t + s for t, s in zip(totals, sums, strict=True)] if totals else sums
        pull, weight, gram, leverage, rows_moved = self.team.total(*totals)

        # Columns are long, so each one's Gram matrix is near a multiple of the common one.
        curvature = weight / leverage.clamp_min(1e-30)
        curvature = curvature.clamp_min(LEAST_CURVATURE * curvature.median() + 1e-12)
        moves = self.team.adopt(step * pull @ inverse(gram) / curvature)
        self.right = self.right + moves
        self._resample()
        if self.plateau < PATIENCE:
            improved = self.agreed(self.stats.typical < FALLING * self.lowest)
            self.plateau = 0 if improved else self.plateau + 1
            self.lowest = min(self.lowest, self.stats.typical)
        m, n = self.pilot.shape
        return math.sqrt((rows_moved + (moves @ gram * moves).sum().abs() / n).item() / m)

    def is_pilot_exact(self) -> bool:
        """Whether the sampled rows are fitted, and are enough to determine the right factor."""
        gain = Pair(1 / self._excess(self.sampled), self.pilot.data.filled(1.0).cols)
        gains = [gain]
        if not self.pilot.exact:  # Then its gains have shrunk whichever columns it failed to fit.
            gains.append(Pair(gain.rows, 1 / self.pilot.column_gain))
        factors = Pair(self.sampled, self.right)
        views = ((self.pilot.data.rescaled(g), algebra.scaled(factors, g)) for g in gains)
        return self.agreed(all(audit.is_exact(*view, self.tolerance) for view in views))

    def audit_rows(self) -> RowTotals:
        """Of all rows of the whole matrix."""
        if self.audited is None:
            blocks = ((self._block(rows), self.left[rows]) for rows in self.shard.blocks())
            self.audited = RowTotals.of(self._audit(*each)[1] for each in blocks)
        totals = self.counts.new_tensor(self.audited, dtype=torch.float64)
        return RowTotals(*self.team.total(totals)[0].tolist())

    def tolerances(self, left: Tensor) -> Tensor:
        return self.tolerance * self._excess(left)

    def agreed(self, verdict: bool) -> bool:
        return bool(self.team.adopt(self.counts.new_full((), verdict)))

    def _fit_rows(self) -> None:
        right = RightFactor.of(Pair(self.sampled, self.right), self.stats, self.pilot.data.share)
        audits = []
        for rows in self.shard.blocks():
            values = self.shard.read(rows)
            self.counts[rows] = count_observed(values)
            refuse_unsampled(values, self.pilot.columns, len(self.sampled))
            block, left = self._block(rows, values), self.left[rows]
            for k in range(_MOST_ROW_STEPS):
                scales = self._row_scales(block, left, right)
                influence, step = self._row_layer(k, scales)
                moves = step * block.row_moves(left, right, influence)
                left += moves
                enough = torch.maximum(scales, self.tolerances(left))
                if k > 1 and (self._row_sizes(moves) <= 0.5 * STALLED * enough).all():
                    break
            left[block.zero_rows(Pair(left, self.right))] = 0
            if self.pilot.exact:
                audits.append(self._refit_undetermined(block, left))
            else:
                self._refit_noisy(block, left)
        self.audited = RowTotals.of(audits) if audits else None

    def _refit_undetermined(self, block: Block, left: Tensor) -> RowTotals:
        """Mend `left` in place. Returns what the audit then finds."""
        rows, totals = self._audit(block, left)
        if not (totals.unfitted_blocks and are_worth_refitting(len(rows), len(left), self.right)):
            return totals
        window = audit.WINDOW * self.tolerances(left[rows])[:, None, None]
        left[rows] = consensus_fit(block.scaled(rows), self.right, left[rows], window)
        return self._audit(block, left)[1]

    def _refit_noisy(self, block: Block, left: Tensor) -> None:
        """A row that is merely loud has no better fit, so a new one must match most entries."""
        window = _NOISY_WINDOW * self.stats.scales.cols
        enough = STUCK * self.stats.clean * block.counts
        within = block.count_within(Pair(left, self.right), Pair(torch.zeros_like(enough), window))
        rows = (within < enough).nonzero()[:, 0]
        if are_worth_refitting(len(rows), len(left), self.right):
            lines = block.scaled(rows)
            found = consensus_fit(lines, self.right, left[rows], window, anneal=False)
            better = ((lines - found @ self.right.T).abs() <= window).sum(1) >= enough[rows]
            left[rows[better]] = found[better]

    def _audit(self, block: Block, left: Tensor) -> tuple[Tensor, RowTotals]:
        """The undetermined rows, and the totals. Each row is held to its own tolerance."""
        values, rows = block.matrix.values, block.counts.nonzero()[:, 0]
        if not len(rows):
            return rows, RowTotals()
        values, left = (x if len(rows) == len(x) else x[rows] for x in (values, left))
        gain = Pair(1 / self._excess(left), self.pilot.column_gain)
        data = DenseObservations(values, None, self.pilot.data.unit).rescaled(gain)
        found = audit.audit_rows(data, Pair(left * gain.rows[:, None], self.right), self.tolerance)
        error = found.squared_error * len(rows)
        return rows[found.undetermined], RowTotals(
            len(found.undetermined), error, not found.all_fitted
        )

    def _row_layer(self, index: int, scales: Tensor) -> tuple[Influence, Scalar]:
        stats = self.stats._replace(
            scales=Pair(scales, self.stats.scales.cols),
            typical=max(self.stats.typical, scales.median().item()),
        )
        influence, step = self.layers[min(index, len(self.layers) - 1)].values(stats, 0.0)
        # With the other factor held and right, there is nothing to gain by overshooting.
        return influence, at_most(step, 1.0)

    def _block(self, rows: slice, values: Tensor | None = None) -> Block:
        values = self.shard.read(rows) if values is None else values
        if values.shape[1] > self.pilot.shape[1]:
            values = values[:, self.pilot.columns].contiguous()
        gain = self.pilot.data.gain
        rows_gain = gain.rows[:1].repeat(len(values))
        return Block(Matrix(values, None, Pair(rows_gain, gain.cols)), self.counts[rows])

    def _resample(self) -> None:
        sampled = torch.zeros_like(self.sampled)
        sampled[self.pilot.places] = self.left[self.pilot.sources]
        (self.sampled,) = self.team.total(sampled)
        if self.plateau < PATIENCE:
            factors = Pair(self.sampled, self.right)
            self.stats = measure(self.pilot.data, factors, self.stats.clean)

    def _row_scales(self, block: Block, left: Tensor, right: RightFactor) -> Tensor:
        scales = block.scales(left, right, self.stats.clean)
        return torch.maximum(scales, self.eps / 2 * self.size * self._excess(left))

    def _row_sizes(self, left: Tensor) -> Tensor:
        energy = (left @ (self.right.T @ self.right) * left).sum(1)
        return (energy / len(self.right)).clamp_min(0).sqrt()

    def _excess(self, left: Tensor) -> Tensor:
        """How many times larger than a typical one each row is, or 1. Its tolerance grows alike."""
        return (self._row_sizes(left) / self.size).clamp_min(1)
