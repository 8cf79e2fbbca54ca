"""The loop over layers for rows in blocks and shards: stopping, history and the status."""

import math
import time
import warnings
from typing import Any

import torch

from lrpca import kernels
from lrpca.core import factors as algebra
from lrpca.core.driver import SETTLED, Progress, with_gaps
from lrpca.core.errors import ConvergenceWarning
from lrpca.core.fit import Record, Solution, Status
from lrpca.core.noise import find_peak
from lrpca.core.solver import Solver
from lrpca.core.suitability import check_stopping, is_integer
from lrpca.kernels import Matrix, Pair
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.adaptive.stage import calm_after
from lrpca.network.checkpoint import load_pretrained
from lrpca.scale.estimate import Estimate
from lrpca.scale.pilot import NoRank, fly_pilot
from lrpca.scale.predicted import Predictor
from lrpca.scale.shard import Shard
from lrpca.scale.team import Team

Method = str | Solver[Any]
_DEFAULT_MAX_ITER = 50


def takes(method: Method) -> bool:
    return method == "lrpca" or (isinstance(method, AdaptiveNetwork) and method.tail is not None)


@torch.no_grad()
def fit_shard(
    shard: Shard,
    team: Team,
    rank: int | None,
    method: Method,
    tol: float | None,
    max_iter: int | None,
    progress: Progress | None,
) -> Solution | Predictor:
    _check_options(shard, team, rank, method, tol, max_iter)
    network = load_pretrained("default") if isinstance(method, str) else method
    assert isinstance(network, AdaptiveNetwork)
    started = time.perf_counter()
    pilot = fly_pilot(shard, team, network, rank, tol)
    if isinstance(pilot, NoRank):
        return Predictor(shard, team, network.covariance, pilot, started)
    estimate = Estimate(shard, team, pilot, network)
    estimate.start()
    run = _Run(estimate, progress, started)
    status, complaint = run.iterate(_DEFAULT_MAX_ITER if max_iter is None else max_iter)
    if complaint:
        warnings.warn(f"the fit {complaint}", ConvergenceWarning, stacklevel=4)

    rows, gain = estimate.counts > 0, Pair(pilot.data.gain.rows[0], pilot.data.gain.cols)
    if run.empty_rows or not pilot.columns.all():
        empty = run.empty_rows + int((~pilot.columns).sum())
        message = f"{empty} rows or columns have no observed entry, and come back as NaN"
        warnings.warn(message, UserWarning, stacklevel=4)
    left, right = estimate.left / gain.rows, estimate.right / gain.cols[:, None]
    tolerances = estimate.tolerances(estimate.left)
    return Solution(
        factors=Pair(left.where(rows[:, None], torch.nan), with_gaps(right, pilot.columns)),
        status=status,
        noise=run.history[-1].noise,
        resolution=Pair(tolerances / gain.rows, with_gaps(1 / gain.cols, pilot.columns)),
        history=tuple(run.history),
        backend=kernels.backend_for(Matrix(pilot.values, None, pilot.data.gain)),
    )


def _check_options(
    shard: Shard,
    team: Team,
    rank: int | None,
    method: Method,
    tol: float | None,
    max_iter: int | None,
) -> None:
    def check() -> tuple[Any, ...]:
        if not takes(method):
            raise ValueError(
                "rows in blocks or shards are fitted by method 'lrpca', or by a network of its "
                "kind with a recurrent layer; leave the method out"
            )
        check_stopping(tol, max_iter)
        return shard.shape[0], rank, tol, max_iter

    found = team.each(check)
    if any(options[1:] != found[0][1:] for options in found):
        raise ValueError("every process must pass the same rank, tol and max_iter")
    most = min(sum(options[0] for options in found), shard.shape[1])
    if rank is not None and not (is_integer(rank) and 1 <= rank <= most):
        raise ValueError(f"the rank must be a whole number from 1 to {most}, got {rank!r}")


class _Run:
    def __init__(self, estimate: Estimate, progress: Progress | None, started: float) -> None:
        self.estimate, self.progress, self.started = estimate, progress, started
        self.history: list[Record] = []
        counts = estimate.counts.double()
        count, empty = estimate.team.total(counts.sum(), (counts == 0).sum().double())
        self.rank, self.empty_rows = estimate.right.shape[1], int(empty)
        self.free_share = self.rank * (sum(estimate.pilot.shape) - self.rank) / count.item()

    def iterate(self, steps: int) -> tuple[Status, str | None]:
        """The status, and what to warn of."""
        estimate, moved, still = self.estimate, math.inf, 0
        for index in range(steps + 1):
            if index:
                before = estimate.left.clone(), estimate.right
                moved = estimate.step(calm_after(moved, estimate.measured.typical))
                if not estimate.agreed(math.isfinite(moved)):
                    estimate.left, estimate.right = before
                    return "diverged", "diverged; the result is its last finite estimate"
            noise = self._record(moved if index else estimate.size)
            fitted, loose = estimate.agreed(noise <= estimate.tolerance), None
            if fitted and estimate.is_pilot_exact():
                loose = estimate.count_undetermined()
                if not loose:
                    return "exact", None
            error = SETTLED * max(noise, estimate.measured.worst) * math.sqrt(self.free_share)
            # Real data can drift for long along directions that change the residual by nothing.
            slack = max(error * max(1, index / 5), 4 * estimate.eps * estimate.size)
            still = still + 1 if estimate.agreed(moved <= slack) else 0
            if still == 2:
                return "converged", self._doubt(fitted, loose)
        return "max_iter", f"had not converged after {steps} layers; raise max_iter or tol"

    def _doubt(self, fitted: bool, loose: int | None) -> str | None:
        if fitted:
            which = "every row and column" if loose is None else f"{loose} of the rows"
            return (
                f"matched some entries, but too few to determine {which}; some lines may be "
                "mostly missing or corrupt, or hold a component that the sample of rows missed"
            )
        if 4 * self.rank > self.estimate.pilot.shape[1]:
            return (
                f"has rank {self.rank}, at which rows this short can absorb their outliers; "
                "give a lower rank, or use lrpca.decompose"
            )
        return None

    def _record(self, moved: float) -> float:
        """Returns the noise in the units of the factors."""
        estimate, pilot = self.estimate, self.estimate.pilot
        residuals = pilot.data.sample.residual(Pair(estimate.sampled, estimate.right))
        uneven = residuals / pilot.column_gain[pilot.data.sample.cols]
        record = Record(
            iteration=len(self.history),
            rank=algebra.rank_of(pilot.factors),
            change=moved / estimate.size,
            noise=find_peak(uneven, self.free_share).noise * pilot.data.unit,
            seconds=time.perf_counter() - self.started,
        )
        self.history.append(record)
        if self.progress is not None:
            self.progress(record)
        return find_peak(residuals, self.free_share).noise
