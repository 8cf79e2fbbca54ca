"""The layers on rows in blocks and shards, as the stopping loop sees them."""

import math
from collections.abc import Iterator

import torch

from lrpca.core.driver import audit
from lrpca.core.driver.loop import Progress, Run, Step, Verdict
from lrpca.core.residuals.noise import find_peak
from lrpca.kernels import Pair
from lrpca.network.exact.state import stillness_after
from lrpca.scale.factors import ShardedFactors

# Real data can drift for long along directions that change the residual by nothing. So past this
# many layers, the move that counts as none grows with their number.
_PATIENCE = 5
# In roundings of an entry: a move that is no move.
_ROUNDINGS = 4
# A row with fewer entries for each unknown can absorb its outliers.
_ENTRIES_PER_RANK = 4


class ShardRun(Run):
    """Every process takes its figures from the leader, so that all leave the loop together."""

    def __init__(self, estimate: ShardedFactors, progress: Progress | None, started: float) -> None:
        super().__init__(progress, started)
        self.estimate, counts = estimate, estimate.counts.double()
        count, empty = estimate.team.total(counts.sum(), (counts == 0).sum().double())
        self.rank, self.empty_rows = estimate.right.shape[1], int(empty)
        self.free_share = self.rank * (sum(estimate.pilot.shape) - self.rank) / count.item()
        self.is_fitted, self.undetermined = False, 0

    def steps(self, most: int) -> Iterator[Step | None]:
        estimate, moved = self.estimate, math.inf
        yield self._measured(estimate.size)
        for _ in range(most):
            before = estimate.left.clone(), estimate.right
            moved = estimate.step(stillness_after(moved, estimate.stats.typical))
            if estimate.agreed(math.isfinite(moved)):
                yield self._measured(moved)
            else:
                estimate.left, estimate.right = before
                yield None

    def is_exact(self, last: bool) -> bool:
        """The sample must determine the right factor, and that factor every row."""
        estimate, self.undetermined = self.estimate, 0
        if not (self.is_fitted and estimate.is_pilot_exact()):
            return False
        totals = estimate.audit_rows()
        if not totals.unfitted_blocks:  # Y itself has this rank.
            return True
        self.undetermined = int(totals.undetermined)
        error = totals.squared_error / (estimate.pilot.shape[0] - self.empty_rows)
        return estimate.agreed(not self.undetermined and audit.is_within(error, estimate.tolerance))

    def judge_settled(self, by_itself: bool) -> Verdict:
        if self.is_fitted:
            which = (
                f"{self.undetermined} of the rows" if self.undetermined else "every row and column"
            )
            return Verdict(
                "converged",
                f"matched some entries, but too few to determine {which}; some lines may be "
                "mostly missing or corrupt, or hold a component that the sample of rows missed",
            )
        if _ENTRIES_PER_RANK * self.rank > self.estimate.pilot.shape[1]:
            return Verdict(
                "converged",
                f"has rank {self.rank}, at which rows this short can absorb their outliers; "
                "give a lower rank, or use lrpca.decompose",
            )
        return Verdict("converged")

    def _measured(self, moved: float) -> Step:
        estimate, pilot = self.estimate, self.estimate.pilot
        residuals = pilot.data.sample.residual(Pair(estimate.sampled, estimate.right))
        as_stored = residuals / pilot.column_gain[pilot.data.sample.cols]
        noise, stored_noise = (find_peak(x, self.free_share).noise for x in (residuals, as_stored))
        error = max(noise, estimate.stats.worst) * math.sqrt(self.free_share)
        error *= max(1, len(self.history) / _PATIENCE)
        is_fitted, noise = noise <= estimate.tolerance, stored_noise * pilot.data.unit
        own = residuals.new_tensor(
            [noise, estimate.size, moved, error, is_fitted], dtype=torch.float64
        )
        noise, size, moved, error, agreed = estimate.team.adopt(own).tolist()
        self.is_fitted = bool(agreed)
        return Step(self.rank, noise, size, moved, error, _ROUNDINGS * estimate.eps * size)
