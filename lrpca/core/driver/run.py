"""A method at work on a matrix in memory: each estimate is measured against the data."""

import math
from collections.abc import Iterator
from itertools import chain
from typing import Any, NamedTuple

import torch

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.constant_lines import trusting_constant_lines, without_spikes_in_constant_lines
from lrpca.core.data.degenerate import has_no_low_rank_part, without_odd_entries
from lrpca.core.data.observations import Observations
from lrpca.core.data.votes import some
from lrpca.core.driver import audit
from lrpca.core.driver.loop import Progress, Run, Step, Verdict
from lrpca.core.method import Method, State, checked
from lrpca.core.prediction import Prediction
from lrpca.core.residuals.noise import noise_of
from lrpca.core.tolerance import AUDIT_SOON, DEFAULT_TOL, FINEST, DefaultTols, default_tols
from lrpca.kernels import Pair
from lrpca.kernels.scalars import Scalar, at_most, beside, choose

# A typical entry is 1, so an estimate of this size has diverged.
_BLOWN_UP = 1e15
# In roundings of an entry: a move that is no move, and a residual that no method could lower.
_STILL, _AT_PRECISION = 2, 30
# While the noise falls this many times a step, an audit is put off.
_PLUNGING = 3


class _Audited(NamedTuple):
    """The estimate as the audit sees it, with its lines brought to one unit."""

    gain: Pair | None
    factors: Pair
    tolerance: Scalar


class MatrixRun(Run):
    """All its figures are in the matrix's own unit, in which a typical entry is 1."""

    def __init__(
        self,
        method: Method[Any],
        data: Observations,
        rank: int | None,
        tol: float | None,
        progress: Progress | None,
    ) -> None:
        super().__init__(progress)
        self.method, self.data, self.rank = method, data, rank
        self.tol, self.eps = DEFAULT_TOL if tol is None else tol, torch.finfo(data.dtype).eps
        # Only a method that can add a component will find the variation beside a huge mean.
        self.tightens_tol = tol is None and not (method.needs_rank or method.shrinks)
        self.state: State | None = None
        self.prediction: Prediction | None = None
        self.factors = data.nothing
        self.noise: Scalar = 0.0
        self.size: Scalar = 0.0
        self.is_trivial = False
        self._audited: _Audited | None = None
        self._default_tols: DefaultTols | None = None

    def steps(self, most: int) -> Iterator[Step | None]:
        method = self.method
        if most == method.depth:
            self.remedy = "it has no more layers"
        # The method gets help with degenerate cases; it is judged on the data as it came.
        data = without_spikes_in_constant_lines(without_odd_entries(self.data))
        data = trusting_constant_lines(data, self.rank)
        if has_no_low_rank_part(data):
            self.is_trivial = True
            yield self._accept(State(data.nothing))
            return
        first = checked(method.init(data, self.rank))
        for state in chain([first], map(checked, method.steps(data, first, most))):
            if (found := method.prediction(state)) is not None:
                yield self._accept_prediction(found)
            elif (step := self._accept(state)) is not None:
                self.state = state
                yield step._replace(is_final=True) if method.is_finished(state) else step
            else:
                if not self.history and (zero := self._accept(State(data.nothing))):
                    self.record(zero)
                yield None

    def is_exact(self, last: bool) -> bool:
        if self.is_trivial:
            return True
        if self.prediction is not None or not self._is_worth_auditing(last):
            return False
        with torch.no_grad():
            return bool(audit.is_exact(*self._in_one_unit()))

    def may_settle(self) -> bool:
        return self.method.may_settle(self.state, self.noise)

    @torch.no_grad()
    def judge_settled(self, by_itself: bool) -> Verdict:
        if self.prediction is not None:
            return Verdict("converged")
        if self.method.is_cut_short(self.state):
            return Verdict("max_iter", "ran out of layers before its fit had settled")
        at_precision = self.noise <= _AT_PRECISION * self.eps * self.size
        trusted = by_itself or self.method.shrinks or at_precision
        if not (trusted or audit.is_stationary(self.data, self.factors)):
            return Verdict(
                "max_iter", "stopped moving before it had fitted the data; try the default method"
            )
        data, factors, tolerance = self._in_one_unit()
        fits_anything = self.data.free_share(algebra.rank_of(factors)) >= 1
        if noise_of(data, factors) <= tolerance or (fits_anything and not self.method.shrinks):
            return Verdict(
                "converged",
                "fitted some entries, but too few to determine every row and column; "
                "the rank may be too high, or some lines mostly missing or corrupt",
            )
        return Verdict("converged")

    @torch.no_grad()
    def resolution(self) -> Pair:
        """The tolerance of each entry, as the product of a figure for its row and its column."""
        gain, _, tolerance = self._as_audited()
        gain = gain or self.data.filled(1.0)
        return Pair(beside(gain.rows, tolerance) / gain.rows, 1 / gain.cols)

    def _accept(self, state: State) -> Step | None:
        """Measure an estimate and make it the latest, unless it is not finite."""
        data, factors = self.data, state.factors
        change = algebra.Change(factors, self.factors)
        size, moved, rank = change.size, change.distance, algebra.rank_of(factors)
        if not size < _BLOWN_UP:
            return None
        self._move_to(factors, size, noise_of(data, factors))
        error = self.noise * math.sqrt(data.free_share(rank))
        # At full rank no audit can pass, so a fit within the tolerance has nothing to wait for.
        is_final = rank >= min(data.shape) and max(moved, self.noise) <= self._tolerance(size)
        noise, rounding = self.noise * data.unit, _STILL * self.eps * size
        return Step(rank, noise, size, moved, error, rounding, is_final)

    def _move_to(self, factors: Pair, size: Scalar, noise: Scalar) -> None:
        self.factors, self.size, self.noise = factors, size, noise
        self._audited = self._default_tols = None

    def _accept_prediction(self, found: Prediction) -> Step:
        sample, self.prediction = self.data.sample, found
        cells = found.expected.detach()[sample.rows, sample.cols] / self.data.unit
        moved = sample._replace(values=cells).residual(self.factors).norm() / cells.norm()
        return Step(found.rank, found.noise, 1.0, moved.nan_to_num().item(), is_final=True)

    def _is_worth_auditing(self, last: bool) -> Scalar:
        history = self.history
        plunging = (
            len(history) > 1 and not last and _PLUNGING * history[-1].noise < history[-2].noise
        )
        close = self.noise <= self._tolerance(self.size) * choose(plunging, AUDIT_SOON, 1.0)
        if last or not (self.tightens_tol and some(close)):
            return close
        return close & (self.noise <= self._tols().reached * self.size)

    def _in_one_unit(self) -> tuple[Observations, Pair, Scalar]:
        gain, factors, tolerance = self._as_audited()
        return self.data if gain is None else self.data.rescaled(gain), factors, tolerance

    def _as_audited(self) -> _Audited:
        if self._audited is None:
            gain = None if self.state is None else self.method.units(self.state)
            factors = self.factors if gain is None else algebra.scaled(self.factors, gain)
            size = algebra.rms(factors)
            tolerance = self._tolerance(size)
            if self.tightens_tol:
                tightest = choose(size > 0, self._tols().audited * size, tolerance)
                tolerance = at_most(tolerance, tightest)
            self._audited = _Audited(gain, factors, tolerance)
        return self._audited

    def _tols(self) -> DefaultTols:
        self._default_tols = self._default_tols or default_tols(self.factors)
        return self._default_tols

    def _tolerance(self, size: Scalar) -> Scalar:
        return max(self.tol, FINEST * self.eps) * choose(size > 0, size, 1.0)
