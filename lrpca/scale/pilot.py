"""The pilot sample: some rows that every process holds.

Solved first, it gives the rank and a right factor. After that it stands in for the whole matrix
wherever a layer needs a statistic of the residual.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra.factors import with_gaps
from lrpca.core.algebra.sampling import spread_indices
from lrpca.core.data.dense import DenseObservations
from lrpca.core.driver.solve import solve
from lrpca.core.driver.suitability import is_integer
from lrpca.core.errors import hushed
from lrpca.core.fit import Fit, Parts
from lrpca.core.prediction import PredictedFit
from lrpca.core.residuals.lines import line_ratios
from lrpca.core.result import fit_of
from lrpca.core.tolerance import DEFAULT_TOL, DefaultTols, default_tols
from lrpca.kernels import Pair
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.exact.statistics import UNEVEN
from lrpca.scale.shard import Shard, count_observed
from lrpca.scale.team import Team

# The smallest sample, which is solved in a moment.
_LEAST_ROWS, _LEAST_ENTRIES = 512, 1 << 18
# Observed entries of a typical column, for each unit of rank.
_ENTRIES_PER_RANK = 20
# Every process holds the sample, so it grows to at most this many times its first size.
_MOST_GROWTH = 16
# The entries that a column's noise is measured on, and the share of them that is taken for clean.
_LINE_SAMPLE, _CLEAN = 256, 0.5
# The other rows inherit the sample's error, so it is solved to this share of the tolerance.
_OF_TOLERANCE = 0.25


@dataclass(frozen=True)
class Pilot:
    shape: tuple[int, int]
    """Of the whole matrix, without the columns that are left out."""
    data: DenseObservations
    """The sampled rows, with their columns brought to one size. All factors are in its units."""
    factors: Pair
    column_gain: Tensor
    """The part of the gain of `data` that evens the columns out."""
    columns: Tensor
    """False at the columns in which the sample has no entry. They are left out."""
    places: Tensor
    """The rows of the sample that came from this process."""
    sources: Tensor
    """Which of its own rows those are."""
    exact: bool
    tol: float
    """The caller's, or the default one for this data."""


class NoRank(NamedTuple):
    """The sample went to the covariance layers."""

    rows: int
    """Of the whole matrix."""
    first: int
    """Where this process's begin."""
    right: Tensor | None
    """The right factor, if the sample was cut to a rank."""


class _Solution(NamedTuple):
    """In the input's units, and on the CPU so that it can be sent."""

    factors: Pair
    column_gain: Tensor
    unit: float
    exact: bool
    tol: float


def solve_pilot(
    shard: Shard, team: Team, network: AdaptiveNetwork, rank: int | None, tol: float | None
) -> Pilot | NoRank:
    """Gather and solve a sample, and a larger one if its rank or its gaps call for that."""
    facts = team.each(lambda: (*shard.shape, shard.dtype))
    if len({fact[1:] for fact in facts}) > 1:
        found = ", ".join(f"{n} columns of {dtype}" for _, n, dtype in facts)
        raise ValueError(f"all shards must have the same columns and precision; got {found}")
    lengths = [fact[0] for fact in facts]
    m, n, first = sum(lengths), shard.shape[1], sum(lengths[: team.index])
    if rank is not None and not (is_integer(rank) and 1 <= rank <= min(m, n)):
        raise ValueError(f"the rank must be a whole number from 1 to {min(m, n)}, got {rank!r}")
    size = max(_LEAST_ROWS, _LEAST_ENTRIES // n, _ENTRIES_PER_RANK * (rank or 1))
    most = min(m, _MOST_GROWTH * size)
    while True:
        picked = spread_indices(m, size).numpy() - first
        sample, places, mine = pooled(shard, team, picked)
        rows, columns = count_observed(sample) > 0, count_observed(sample.T) > 0
        if not rows.any():
            raise ValueError(f"every entry is missing in a sample of {len(picked)} rows")
        if not (rows.all() and columns.all()):
            sample = sample[rows][:, columns]
        solution = team.led(lambda: _solve(network, sample, rank, tol))  # noqa: B023
        if not isinstance(solution, _Solution):
            return NoRank(
                m, first, None if solution is None else with_gaps(solution, columns.cpu())
            )
        data = DenseObservations(sample, None, solution.unit)
        needed = _ENTRIES_PER_RANK * algebra.rank_of(solution.factors)
        if size >= most or data.counts.cols.median() >= needed:
            break
        size = min(2 * size, most)

    gain = Pair(data.filled(1.0).rows, solution.column_gain.to(shard.device))
    view, kept = data.rescaled(gain), rows[places]
    return Pilot(
        shape=(m, data.shape[1]),
        data=view,
        factors=algebra.scaled(Pair(*(f.to(shard.device) for f in solution.factors)), view.gain),
        column_gain=gain.cols,
        columns=columns,
        places=(rows.cumsum(0) - 1)[places[kept]],
        sources=torch.from_numpy(picked[mine]).to(shard.device)[kept],
        exact=solution.exact,
        tol=solution.tol,
    )


def pooled(shard: Shard, team: Team, picked: np.ndarray) -> tuple[Tensor, Tensor, np.ndarray]:
    """The `picked` rows, counted from this process's first; and which are its own, in two forms."""
    mine = (picked >= 0) & (picked < shard.shape[0])
    places = torch.from_numpy(np.flatnonzero(mine)).to(shard.device)
    sample = torch.zeros(len(picked), shard.shape[1], dtype=shard.dtype, device=shard.device)
    sample[places] = shard.read(picked[mine])
    return team.total(sample)[0], places, mine


def refuse_unsampled(values: Tensor, columns: Tensor, sampled: int) -> None:
    """`columns` is False where the sample had no entry."""
    left_out = (~columns).nonzero()[:, 0]
    if len(stray := left_out[~values[:, left_out].isnan().all(0)]):
        raise ValueError(
            f"line {stray[0].item()} of the short side has some entries, but none in a sample "
            f"of {sampled} lines across it; drop it, or use lrpca.decompose"
        )


def _solve(
    network: AdaptiveNetwork, sample: Tensor, rank: int | None, tol: float | None
) -> _Solution | Tensor | None:
    """If the sample goes to the covariance layers, only its right factor, if it has one."""

    def run(within: float) -> Parts:
        with hushed():  # The whole fit is judged later.
            bound = rank and min(rank, *sample.shape)
            return fit_of(solve(network, sample, bound, tol=_OF_TOLERANCE * within))

    def tols(fit: Fit) -> DefaultTols:
        factors = algebra.scaled(fit.both_factors(), fit.data.gain)
        return default_tols(factors)

    fit = run(DEFAULT_TOL if tol is None else tol)
    if tol is None and isinstance(fit, Fit) and fit.status == "exact":
        fit = run(reached) if (reached := tols(fit).reached) < DEFAULT_TOL else fit
    if isinstance(fit, PredictedFit):
        return None if fit.prediction.factors is None else fit.both_factors().cols.cpu()
    assert isinstance(fit, Fit)
    tol, exact = tols(fit).audited if tol is None else tol, fit.status == "exact"
    if exact:
        sizes = fit.resolution.cols / fit.resolution.cols.median()
    else:
        factors = algebra.scaled(fit.factors, fit.data.gain)
        sizes = line_ratios(fit.data, factors, _LINE_SAMPLE, _CLEAN, UNEVEN).cols
    factors = Pair(*(f.cpu() for f in fit.factors))
    return _Solution(factors, 1 / sizes.cpu(), fit.data.unit, exact, tol)
