"""One process's rows of the left factor, the right factor that all share, and the layers on them.

A layer reads each block once: it moves the block's rows as it would those of any matrix, then adds
up what the block asks of the columns. Only those sums and the pilot's rows of the left factor pass
between processes.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra.regression import are_worth_refitting, consensus_fit
from lrpca.core.driver import audit
from lrpca.kernels import Influence, Pair, steps
from lrpca.kernels.reference.gram import inverse
from lrpca.kernels.reference.quantiles import weighted_median
from lrpca.kernels.scalars import Scalar, at_most
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.exact import newton
from lrpca.network.exact.layers import AdaptiveLayer
from lrpca.network.exact.polish import STUCK
from lrpca.network.exact.state import FALLING, PATIENCE, STALLED
from lrpca.network.exact.statistics import measure
from lrpca.scale.block import Block
from lrpca.scale.pilot import Pilot, refuse_unsampled
from lrpca.scale.shard import Shard, count_observed
from lrpca.scale.team import Team

# The layers that a block gets to fit its rows to the sample's right factor.
_MOST_ROW_STEPS = 30
# In noisy data a row's deviation is let down from a typical row's size by this share a layer. Dead
# columns are fitted at once, and a threshold that closed in on those would lock the others out.
_CLOSING = 0.3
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


class ShardedFactors:
    def __init__(self, shard: Shard, team: Team, pilot: Pilot, network: AdaptiveNetwork) -> None:
        self.shard, self.team, self.pilot = shard, team, pilot
        self.layers = [x for x in (*network.layers, network.tail) if isinstance(x, AdaptiveLayer)]
        self.sampled, self.right = pilot.factors
        self.left = self.right.new_zeros(shard.shape[0], self.right.shape[1])
        self.counts = self.right.new_zeros(shard.shape[0])
        self.scales = torch.zeros_like(self.counts)
        """The deviation of each row's clean residuals."""
        self.plateau, self.lowest = 0, math.inf
        """The layers since the residual last fell, and its level then."""
        self.eps = torch.finfo(shard.dtype).eps
        nonzero = (pilot.data.values.abs() > 0).sum(1)
        self.size = weighted_median(self._row_sizes(self.sampled), nonzero).item() or 1.0
        """The root mean square of a typical row that is not zero."""
        self.audits: list[RowTotals] = []
        """Of this process's blocks, if they are known without another read."""
        self.tolerance = max(pilot.tol, 2 * self.eps) * self.size
        clean = measure(pilot.data, pilot.factors, _FIRST_CLEAN).clean
        self.stats = measure(pilot.data, pilot.factors, clean)
        self.own_grams = newton.needs_own_grams(pilot.data, pilot.factors, self.stats)[0]

    def start(self) -> None:
        """Fit each row to the pilot's right factor, a block at a time."""
        self.team.own(self._fit_rows)
        self._resample()
        self.lowest = self.stats.typical

    def step(self, stillness: float) -> float:
        """One recurrent layer. Returns the root mean square of the change."""
        (m, n), rank = self.pilot.shape, self.right.shape[1]
        inverted, self.audits = inverse(self.sampled.T @ self.sampled), []
        shapes = (n, rank), (n, 1), (rank, rank), (), ()
        totals = [self.right.new_zeros(shape) for shape in shapes]
        for rows, block in self._blocks(measured=not self.plateau):
            before = self.left[rows]
            if not self.plateau:  # Otherwise the thresholds are held, so that the fit can settle.
                self.scales[rows] = self._row_scales(block, before)
            scales = Pair(self.scales[rows], self.stats.scales.cols)
            influence, step = self.layers[-1].values(self.stats._replace(scales=scales), stillness)
            moves = self._row_moves(block, before, influence, step)
            moves *= before.any(1, keepdim=True)  # Only outliers pull on a zero row.
            self.left[rows] = left = before + moves

            weights = newton.line_weights(scales.rows, self.stats.typical)
            weighted = left * weights[:, None]
            leverage = (weighted @ inverted * left).sum(1, keepdim=True)
            probes, features = (Pair(side, block.nothing.cols) for side in (weighted, leverage))
            pull, weight = block.sweep(Pair(left, self.right), influence, probes, features)
            moved = self._row_sizes(moves).square() @ weights
            sums = pull.cols, weight.cols, weighted.T @ left, leverage.sum(), moved
            totals = list(map(torch.add, totals, sums))
        pulls, weights, gram, leverage, moved = self.team.total(*totals)

        # Columns are long, so each one's Gram matrix is near a multiple of the common one.
        weights = weights * rank / leverage.clamp_min(1e-30)
        step = self.layers[-1].values(self.stats, stillness)[1]
        moves = step * steps.correction(pulls @ inverse(gram), weights, newton.LEAST_CURVATURE)
        self.right = self.right + (moves := self.team.adopt(moves))
        self._resample()
        if self.plateau < PATIENCE:
            improved = self.agreed(self.stats.typical < FALLING * self.lowest)
            self.plateau = 0 if improved else self.plateau + 1
            self.lowest = min(self.lowest, self.stats.typical)
        return math.sqrt((moved + (moves @ gram * moves).sum().abs() / n).item() / m)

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
        if not self.audits:
            self.audits = [self._audit(block, self.left[rows])[1] for rows, block in self._blocks()]
        totals = self.counts.new_tensor([RowTotals(), *self.audits], dtype=torch.float64).sum(0)
        return RowTotals(*self.team.total(totals)[0].tolist())

    def tolerances(self, left: Tensor) -> Tensor:
        return self.tolerance * self._excess(left)

    def agreed(self, verdict: bool) -> bool:
        return bool(self.team.adopt(self.counts.new_full((), verdict)))

    def _blocks(self, first: bool = False, measured: bool = True) -> Iterator[tuple[Tensor, Block]]:
        """Each block, and which rows it has: those that are not empty."""
        pilot = self.pilot
        for span in self.shard.blocks():
            values = self.shard.read(span)
            if first:
                self.counts[span] = count_observed(values)
                refuse_unsampled(values, pilot.columns, len(self.sampled))
            if not len(rows := self.counts[span].nonzero()[:, 0]):
                continue
            values = values if len(rows) == len(values) else values[rows]
            values = values[:, pilot.columns] if values.shape[1] > pilot.shape[1] else values
            block = Block(values.contiguous(), self.counts[span][rows], pilot.data.unit, measured)
            yield span.start + rows, block.rescaled(Pair(block.filled(1.0).rows, pilot.column_gain))

    def _fit_rows(self) -> None:
        for rows, block in self._blocks(first=True):
            left = self.left[rows]
            for k in range(_MOST_ROW_STEPS):
                least = 0.0 if self.pilot.exact else self.size * _CLOSING**k
                scales = self._row_scales(block, left).clamp_min(least)
                stats = self.stats._replace(
                    scales=Pair(scales, self.stats.scales.cols),
                    typical=max(self.stats.typical, scales.median().item()),
                )
                influence, step = self.layers[min(k, len(self.layers) - 1)].values(stats, 0.0)
                # With the other factor held and right, there is nothing to gain by overshooting.
                left += (moves := self._row_moves(block, left, influence, at_most(step, 1.0)))
                enough = torch.maximum(scales, self.tolerances(left))
                closed = k > 1 and least <= max(self.stats.typical, self.tolerance)
                if closed and (self._row_sizes(moves) <= 0.5 * STALLED * enough).all():
                    break
            left[block.zero_rows(Pair(left, self.right))] = 0
            if self.pilot.exact:
                self.audits.append(self._refit_undetermined(block, left))
            else:
                self._refit_noisy(block, left)
            self.left[rows] = left

    def _row_scales(self, block: Block, left: Tensor) -> Tensor:
        scales = measure(block, Pair(left, self.right), self.stats.clean, self.size).scales.rows
        return torch.maximum(scales, self.eps / 2 * self.size * self._excess(left))

    def _row_moves(self, block: Block, left: Tensor, influence: Influence, step: Scalar) -> Tensor:
        weights = newton.line_weights(self.stats.scales.cols, self.stats.typical)
        prior = newton.prior_of(self.sampled, self.stats.typical) if self.own_grams else None
        moved = newton.step_side(block, Pair(left, self.right), influence, step, 0, weights, prior)
        return moved.rows - left

    def _refit_undetermined(self, block: Block, left: Tensor) -> RowTotals:
        """Mend `left` in place. Returns what the audit then finds."""
        rows, totals = self._audit(block, left)
        if not (totals.unfitted_blocks and are_worth_refitting(len(rows), len(left), self.right)):
            return totals
        window = audit.WINDOW * self.tolerances(left[rows])[:, None, None]
        left[rows] = consensus_fit(block.scaled_lines(rows, 0), self.right, left[rows], window)
        return self._audit(block, left)[1]

    def _refit_noisy(self, block: Block, left: Tensor) -> None:
        """A row that is merely loud has no better fit, so a new one must match most entries."""
        window = _NOISY_WINDOW * self.stats.scales.cols
        enough = STUCK * self.stats.clean * block.counts.rows
        rows = (block.count_within(Pair(left, self.right), window) < enough).nonzero()[:, 0]
        if are_worth_refitting(len(rows), len(left), self.right):
            lines = block.scaled_lines(rows, 0)
            found = consensus_fit(lines, self.right, left[rows], window, anneal=False)
            better = ((lines - found @ self.right.T).abs() <= window).sum(1) >= enough[rows]
            left[rows[better]] = found[better]

    def _audit(self, block: Block, left: Tensor) -> tuple[Tensor, RowTotals]:
        """The undetermined rows, and the totals. Each row is held to its own tolerance."""
        gain = Pair(1 / self._excess(left), block.filled(1.0).cols)
        factors = algebra.scaled(Pair(left, self.right), gain)
        rows, error, all_fitted = audit.audit_rows(block.rescaled(gain), factors, self.tolerance)
        return rows, RowTotals(len(rows), error * len(left), not all_fitted)

    def _resample(self) -> None:
        sampled = torch.zeros_like(self.sampled)
        sampled[self.pilot.places] = self.left[self.pilot.sources]
        (self.sampled,) = self.team.total(sampled)
        if self.plateau < PATIENCE:
            factors = Pair(self.sampled, self.right)
            self.stats = measure(self.pilot.data, factors, self.stats.clean)

    def _row_sizes(self, left: Tensor) -> Tensor:
        energy = (left @ (self.right.T @ self.right) * left).sum(1)
        return (energy / len(self.right)).clamp_min(0).sqrt()

    def _excess(self, left: Tensor) -> Tensor:
        """How many times larger than a typical one each row is, or 1. Its tolerance grows alike."""
        return (self._row_sizes(left) / self.size).clamp_min(1)
