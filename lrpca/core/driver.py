"""The one loop that runs every method: stopping, history, progress and the status."""

import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from lrpca.core import audit
from lrpca.core import factors as algebra
from lrpca.core.complex_fit import fit_complex
from lrpca.core.constant_lines import trusting_constant_lines, without_spikes_in_constant_lines
from lrpca.core.embedding import Embedding
from lrpca.core.errors import complain
from lrpca.core.evident import is_scattered, without_odd_entries
from lrpca.core.fit import Fit, Parts, Record, Status
from lrpca.core.inputs import read_input
from lrpca.core.noise import noise_of
from lrpca.core.observations import Observations
from lrpca.core.prediction import PredictedFit, Prediction
from lrpca.core.result import Result
from lrpca.core.solver import Solver, State
from lrpca.core.suitability import check_fit, check_stopping
from lrpca.core.tolerance import DEFAULT_TOL, default_tols
from lrpca.kernels import Influence, Pair

# A fit has settled when a step moves it by this share of its own statistical error.
SETTLED = 0.03
_BLOWN_UP = 1e15

Progress = Callable[[Record], None]


def solve(
    solver: Solver[Any],
    data: Any,
    rank: int | None,
    *,
    mask: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    device: str | torch.device | None = None,
    progress: Progress | None = None,
) -> Result:
    """Run `solver` on the caller's matrix, or on each matrix of a batch."""
    check_stopping(tol, max_iter)
    if not (progress is None or callable(progress)):
        raise TypeError(f"progress must be a function such as print, got {progress!r}")
    source = read_input(data, mask, device)
    for matrix in source.matrices:
        check_fit(solver, matrix, rank)
    steps = solver.default_max_iter if max_iter is None else max_iter
    steps = steps if solver.depth is None else min(steps, solver.depth)
    with torch.set_grad_enabled(torch.is_grad_enabled() and source.kind.device is not None):
        fit = partial(_fit, solver, tol=tol, steps=steps)
        fits = [
            fit_complex(fit, matrix, rank, progress)
            if isinstance(matrix, Embedding)
            else fit(matrix, rank, progress=progress)
            for matrix in source.matrices
        ]
    return Result(fits, source.kind, source.batched)


def _fit(
    solver: Solver[Any],
    data: Observations,
    rank: int | None,
    tol: float | None,
    steps: int,
    progress: Progress | None,
) -> Parts:
    inner = data
    if not data.complete and not all(count.all() for count in data.counts):
        present = Pair(*(count > 0 for count in data.counts))
        inner = data.restricted(present)
        copies = 2 if isinstance(data, Embedding) else 1
        rows, cols = (int((~keep).sum()) // copies for keep in present)
        message = f"{rows} rows and {cols} columns have no observed entry, and come back as NaN"
        warnings.warn(message, UserWarning, stacklevel=5)
    rank = None if rank is None else min(int(rank), *inner.shape)

    run = _Run(solver, inner, tol, progress)
    status, complaint = run.iterate(rank, steps)
    if complaint:
        complain(f"{type(solver).__name__} {complaint}", stacklevel=5)
    if (found := run.prediction) is not None:
        if found.doubt:
            complain(found.doubt, stacklevel=5)
        found = found if inner is data else _with_empty_lines(found, present)
        return PredictedFit(data, found, tuple(run.history), found.noise)

    root = math.sqrt(data.unit)
    factors = Pair(*(factor.contiguous() * root for factor in run.factors))
    resolution = Pair(*(side * root for side in run.resolution()))
    if inner is not data:
        if algebra.rank_of(factors) == 0:
            factors = inner.filled(0.0, 1)  # NaN needs a column to stand in.
        factors, resolution = (
            Pair(*map(with_gaps, pair, present)) for pair in (factors, resolution)
        )
    return Fit(
        data=data,
        factors=factors,
        status=status,
        noise=run.noise * data.unit,
        resolution=resolution,
        history=tuple(run.history),
        backend=inner.backend if solver.fused and not factors.rows.requires_grad else "torch",
    )


def with_gaps(lines: Tensor, keep: Tensor) -> Tensor:
    """`lines` at the places where `keep` is True, and NaN at the others."""
    return lines.new_full((len(keep), *lines.shape[1:]), torch.nan).index_put((keep,), lines)


def _with_empty_lines(found: Prediction, present: Pair) -> Prediction:
    expected, scale = (with_gaps(with_gaps(x.T, present.cols).T, present.rows) for x in found[:2])
    factors = found.factors and Pair(*map(with_gaps, found.factors, present))
    return found._replace(expected=expected, scale=scale, factors=factors)


class _Run:
    """One solver at work on one matrix, in the matrix's own unit."""

    def __init__(
        self, solver: Solver[Any], data: Observations, tol: float | None, progress: Progress | None
    ) -> None:
        self.solver, self.data, self.tol, self.progress = (
            solver,
            data,
            DEFAULT_TOL if tol is None else tol,
            progress,
        )
        self.looks_past_offsets = tol is None and not (solver.needs_rank or solver.shrinks)
        self.history: list[Record] = []
        self.factors = data.nothing
        self.state: State | None = None
        self.prediction: Prediction | None = None
        self.evened: tuple[Pair | None, Pair, float] | None = None
        self.default_tols: tuple[float, float] | None = None
        self.noise = self.tolerance = self.size = 0.0
        self.eps = torch.finfo(data.dtype).eps
        self.started = time.perf_counter()

    def iterate(self, rank: int | None, steps: int) -> tuple[Status, str | None]:
        """The status, and what to warn of."""
        # The solver gets some help with evident cases; it is judged on the data as it came.
        data = without_spikes_in_constant_lines(without_odd_entries(self.data))
        solver, data = self.solver, trusting_constant_lines(data, rank)
        if (not data.nonzero_share and self._is_all_zero()) or is_scattered(data):
            self._accept(data.nothing)
            return "exact", None
        first, calm = solver.init(data, rank), 0
        for state in chain([first], solver.steps(data, first, steps)):
            if (found := solver.prediction(state)) is not None:
                self._accept_prediction(found)
                return "converged", None
            moved = self._accept(state.factors)
            if moved is None:
                return "diverged", "diverged; the result is its last finite estimate"
            self.state = state
            last = solver.is_finished(state) or len(self.history) > steps
            if self._is_worth_auditing(last) and self._is_exact():
                return "exact", None
            full = algebra.rank_of(self.factors) >= min(data.shape)  # Then no audit can pass.
            if solver.is_finished(state) or (full and max(moved, self.noise) <= self.tolerance):
                return self._judge_settled(trusted=True)
            error = self.noise * math.sqrt(data.free_share(algebra.rank_of(self.factors)))
            still = moved <= max(SETTLED * error, 2 * self.eps * self.size)
            calm = calm + 1 if still and solver.may_settle(state, self.noise) else 0
            if calm == 2:
                return self._judge_settled(trusted=solver.shrinks)
        remedy = "raise max_iter or tol" if steps != solver.depth else "it has no more layers"
        return "max_iter", f"had not converged after {steps} iterations; {remedy}"

    def _accept(self, factors: Pair) -> float | None:
        """Measure and record an estimate. Returns how far it moved, or None if it is not finite."""
        change = algebra.Change(factors, self.factors)
        size, moved = change.size, change.distance
        if not size < _BLOWN_UP:
            if not self.history:
                self._accept(self.data.nothing)
            return None
        self.noise = noise_of(self.data, factors)
        self.factors, self.size, self.evened, self.default_tols = factors, size, None, None
        self.tolerance = self._tolerance_for(size)
        self._record(
            algebra.rank_of(factors), moved / size if size else 0.0, self.noise * self.data.unit
        )
        return moved

    def _accept_prediction(self, found: Prediction) -> None:
        sample, self.prediction = self.data.sample, found
        cells = found.expected.detach()[sample.rows, sample.cols] / self.data.unit
        moved = sample._replace(values=cells).residual(self.factors).norm() / cells.norm()
        self._record(found.rank, moved.nan_to_num().item(), found.noise)

    def _record(self, rank: int, change: float, noise: float) -> None:
        seconds = time.perf_counter() - self.started
        self.history.append(Record(len(self.history), rank, change, noise, seconds))
        if self.progress is not None:
            self.progress(self.history[-1])

    def _is_all_zero(self) -> bool:
        data = self.data
        zeros = Influence(data.filled(0.0), 0.0)
        counts = data.sweep(data.nothing, zeros, data.nothing, data.filled(1.0, 1)).weight
        return torch.equal(counts.rows[:, 0], data.counts.rows)

    def _is_worth_auditing(self, last: bool) -> bool:
        """The error is somewhat over `noise`, so a fit that has only just got there would fail."""
        plunging = len(self.history) > 1 and 3 * self.history[-1].noise < self.history[-2].noise
        if self.noise > self.tolerance * (0.6 if plunging and not last else 1):
            return False
        return last or not self.looks_past_offsets or self.noise <= self._tols()[1] * self.size

    def _tols(self) -> tuple[float, float]:
        self.default_tols = self.default_tols or default_tols(self.factors, self.size)
        return self.default_tols

    @torch.no_grad()
    def _is_exact(self) -> bool:
        return audit.is_exact(*self._in_one_unit())

    def _in_one_unit(self) -> tuple[Observations, Pair, float]:
        """The data, the factors and the tolerance under the solver's gains."""
        gain, factors, tolerance = self._evened()
        return self.data if gain is None else self.data.rescaled(gain), factors, tolerance

    def _evened(self) -> tuple[Pair | None, Pair, float]:
        if self.evened is None:
            gain = None if self.state is None else self.solver.units(self.state)
            factors = self.factors if gain is None else algebra.scaled(self.factors, gain)
            size = algebra.rms(factors)
            tolerance = self._tolerance_for(size)
            if self.looks_past_offsets and size:
                tolerance = min(tolerance, self._tols()[0] * size)
            self.evened = gain, factors, tolerance
        return self.evened

    def _tolerance_for(self, size: float) -> float:
        return max(self.tol, 2.5 * self.eps) * (size or 1.0)

    @torch.no_grad()
    def resolution(self) -> Pair:
        """The tolerance of each entry, as the product of a figure for its row and its column."""
        gain, _, tolerance = self._evened()
        gain = gain or self.data.filled(1.0)
        return Pair(tolerance / gain.rows, 1 / gain.cols)

    @torch.no_grad()
    def _judge_settled(self, trusted: bool) -> tuple[Status, str | None]:
        at_precision = self.noise <= 30 * self.eps * self.size
        free = self.data.free_share(algebra.rank_of(self.factors))
        if not (trusted or at_precision or audit.is_stationary(self.data, self.factors)):
            return "max_iter", "stopped moving before it had fitted the data; try method='lrpca'"
        data, factors, tolerance = self._in_one_unit()
        if noise_of(data, factors) <= tolerance or (free >= 1 and not self.solver.shrinks):
            return "converged", (
                "fitted some entries, but too few to determine every row and column; "
                "the rank may be too high, or some lines mostly missing or corrupt"
            )
        return "converged", None
