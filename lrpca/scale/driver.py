"""Fitting rows in blocks and shards: a sample first, then the layers on all rows."""

import time
import warnings
from typing import Any

import torch

from lrpca.core.algebra.factors import with_gaps
from lrpca.core.driver.loop import Progress
from lrpca.core.driver.suitability import check_stopping
from lrpca.core.errors import complain
from lrpca.core.fit import Solution
from lrpca.core.solver import Solver
from lrpca.kernels import Pair
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.checkpoint import load_pretrained
from lrpca.scale.factors import ShardedFactors
from lrpca.scale.pilot import NoRank, solve_pilot
from lrpca.scale.predicted import ShardPredictor
from lrpca.scale.run import ShardRun
from lrpca.scale.shard import Shard
from lrpca.scale.team import Team

Method = str | Solver[Any]
# Each layer reads the whole matrix, and the sample has done most of the work.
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
) -> Solution | ShardPredictor:
    team.each(lambda: _check_options(method, tol, max_iter))
    if any(other != (rank, tol, max_iter) for other in team.each(lambda: (rank, tol, max_iter))):
        raise ValueError("every process must pass the same rank, tol and max_iter")
    network = load_pretrained("default") if isinstance(method, str) else method
    assert isinstance(network, AdaptiveNetwork)
    started = time.perf_counter()
    pilot = solve_pilot(shard, team, network, rank, tol)
    if isinstance(pilot, NoRank):
        return ShardPredictor(shard, team, network.covariance, pilot, started)
    estimate = ShardedFactors(shard, team, pilot, network)
    estimate.start()
    run = ShardRun(estimate, progress, started)
    status, complaint = run.iterate(_DEFAULT_MAX_ITER if max_iter is None else max_iter)
    if complaint:
        complain(f"the fit {complaint}", stacklevel=4)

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
        backend=pilot.data.backend,
    )


def _check_options(method: Method, tol: float | None, max_iter: int | None) -> None:
    if not takes(method):
        raise ValueError(
            "rows in blocks or shards are fitted by method 'lrpca', or by a network of its "
            "kind with a recurrent layer; leave the method out"
        )
    check_stopping(tol, max_iter)
