"""APGD: alternating proximal gradient descent with nonconvex penalties."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.observations import Observations
from lrpca.core.solver import Solver, State
from lrpca.kernels import Influence, Pair
from lrpca.solvers import cutoff as cutoffs
from lrpca.solvers.bulk import noise_edge
from lrpca.solvers.cutoff import Cutoff
from lrpca.solvers.measurements import Recovery, recover
from lrpca.solvers.options import between, one_of
from lrpca.solvers.penalties import PENALTIES
from lrpca.solvers.stride import Stride, first_stride, safe_share
from lrpca.solvers.truncation import (
    OVERSAMPLING,
    Operator,
    Svd,
    leading_svd,
    refined_svd,
    stepped,
    widened,
)

# The penalties start to act at λ and let go at a few λ, so λ lies inside the hard cutoff.
_WEIGHT_PER_CUTOFF = 0.6
# The singular values' λ lies just over the largest that noise would give.
_EDGE_MARGIN = 1.1
# While λ falls under this share of its last value, the fit is still improving. Its own error can
# then pass for a faint component, so a new one must be this many times λ.
_STILL_FALLING, _BEYOND_DOUBT = 0.9, 4.0
# λ keeps this share of itself at each step, so that the strong components are fitted first.
_FASTEST_FALL = 0.3
# From X = 0, a small given weight would call every entry an outlier; it is approached at this rate.
_APPROACH = 0.7
# The first λ is under σ₂ or σ₁ over this, whichever is more, so that the run starts.
_FIRST_DIVISOR = 3
# The first SVD looks for this many components, and later ones for a quarter more than X has.
_FIRST_RANK, _RANK_PER_SPARE = 8, 4


@dataclass(frozen=True)
class APGDState(State):
    svd: Svd
    """Of the last gradient step, with some triplets beyond those that were kept."""
    cutoff: Cutoff
    rank_weight: float
    most_rank: int
    stride: Stride
    steady: bool


class APGD(Solver[APGDState]):
    """Alternating proximal gradient descent, with nonconvex penalties.

    Minimises Σ φ(σᵢ(X)) + (Σ φ(Sᵢⱼ) + ½ ‖Y − X − S‖²) / p over the observed share p.

        S = prox(Y − X), on the entries
        X = prox(X + (τ / p) (Y − X − S)), on the singular values

    prox is the proximal map of φ. The matrix in the second line is low-rank plus sparse and is
    never formed: its SVD is subspace iteration from the last one.
    The weights start high and come down. No rank is needed; one that is passed is an upper bound.

    Args:
        penalty: φ, on both the singular values and the outliers.
        concavity: φ is flat beyond this many weights: by default 1.5 for "capped-l1", 3.7 for
            "scad" and 3 for "mcp".
        rank_weight: λ for the singular values, in the input's units. By default it follows the
            largest singular value that the residual would have as pure noise.
        sparse_weight: λ for the outliers, in the input's units. By default it is measured from
            the residual, for each row and column.
        step_size: τ, at most 1. By default it adapts as the run goes.
        outliers: If False, S = 0: plain matrix completion.
    """

    needs_rank = False
    fused = True
    takes_missing = True
    takes_entry_lists = True
    shrinks = True
    default_max_iter = 1000

    def __init__(
        self,
        *,
        penalty: Literal["l1", "capped-l1", "scad", "mcp"] = "mcp",
        concavity: float | None = None,
        rank_weight: float | None = None,
        sparse_weight: float | None = None,
        step_size: float | None = None,
        outliers: bool = True,
    ) -> None:
        super().__init__()
        self.penalty = PENALTIES[one_of("penalty", penalty, PENALTIES)](concavity)
        self.rank_weight = between("rank_weight", rank_weight)
        self.sparse_weight = between("sparse_weight", sparse_weight)
        self.step_size = between("step_size", step_size)
        if step_size is not None and step_size > 1:
            raise ValueError(f"step_size must be at most 1, got {step_size!r}")
        self.outliers = outliers

    def init(self, data: Observations, rank: int | None) -> APGDState:
        nothing = data.nothing
        empty = Svd(nothing.rows, nothing.rows.new_empty(0), nothing.cols)
        cutoff = cutoffs.measured(data, nothing)
        stride = first_stride(self.step_size or 1.0, nothing)
        state = APGDState(nothing, empty, cutoff, 0.0, rank or min(data.shape), stride, False)
        return self._advance(data, state, cutoff)

    def step(self, data: Observations, state: APGDState) -> APGDState:
        if self.sparse_weight is None:
            return self._advance(data, state, cutoffs.measured(data, state.factors, state.cutoff))
        goal = self.sparse_weight / data.unit / _WEIGHT_PER_CUTOFF
        lines = Pair(*((_APPROACH * side).clamp_min(goal) for side in state.cutoff.lines))
        return self._advance(data, state, Cutoff(lines, bool((torch.cat(lines) > goal).any())))

    def may_settle(self, state: APGDState, noise: float) -> bool:
        return state.steady

    def from_measurements(
        self,
        measurements: Any,
        shape: tuple[int, int],
        low_rank_map: Any,
        sparse_map: Any = None,
        *,
        tol: float = 1e-5,
        max_iter: int = 5000,
    ) -> Recovery:
        """Recover a low-rank X and a sparse vector s from b = A(X) + B s + noise.

        Args:
            measurements: The vector b.
            shape: The numbers of rows and columns of X.
            low_rank_map: A: a linear function of a tensor, written in torch; or a dense or sparse
                matrix with a column for each entry of X, row by row.
            sparse_map: B, a dense or sparse matrix. By default the identity: s corrupts b itself.
            tol: The run ends when steps change X and s by a tenth of this share.
            max_iter: The most steps to take.

        Returns:
            A named tuple of `left`, `right`, `sparse` and `n_iter`. X is `left @ right.T`, and s
                is `sparse`.
        """
        return recover(self, measurements, shape, low_rank_map, sparse_map, tol, max_iter)

    def _advance(self, data: Observations, state: APGDState, cutoff: Cutoff) -> APGDState:
        factors, step = state.factors, state.stride.size
        rank = algebra.rank_of(factors)
        weights = self._sparse_weights(data, cutoff)
        target = stepped(factors, self._residual(data, factors, weights), step / data.share)
        bases = Pair(state.svd.u, state.svd.v)
        if rank == 0:
            svd = leading_svd(target, bases, min(_FIRST_RANK, state.most_rank))
        else:
            room = min(rank + rank // _RANK_PER_SPARE, state.most_rank) + OVERSAMPLING
            svd = refined_svd(target, widened(bases, room), rounds=1)

        weight = self._measured_rank_weight(data, state, weights, svd)
        if self.rank_weight is not None:
            goal = self.rank_weight / data.unit
            weight = max(goal, weight) if cutoff.falling else goal
        most = state.most_rank
        if weight < _STILL_FALLING * state.rank_weight:
            most = min(most, max(rank, int((svd.sigma > _BEYOND_DOUBT * weight).sum())))
        factors = self.penalty.shrunk(svd, weight, step).top(most).factors()
        longest = safe_share(data, algebra.rank_of(factors))
        stride = state.stride if self.step_size else state.stride.adapted(factors, longest)
        falling = cutoff.falling or weight < _STILL_FALLING * state.rank_weight
        steady = algebra.rank_of(factors) == rank and not falling
        return APGDState(factors, svd, cutoff, weight, state.most_rank, stride, steady)

    def _sparse_weights(self, data: Observations, cutoff: Cutoff) -> Pair:
        if not self.outliers:
            return data.filled(math.inf)
        return Pair(*(_WEIGHT_PER_CUTOFF * side for side in cutoff.lines))

    def _measured_rank_weight(
        self, data: Observations, state: APGDState, weights: Pair, svd: Svd
    ) -> float:
        wanted = _EDGE_MARGIN * noise_edge(data, state.factors, weights, self._kept)
        if len(state.svd.sigma) == 0:
            # A small matrix looks like noise until something is taken out of it.
            return min(wanted, max(svd.value(1), svd.value(0) / _FIRST_DIVISOR))
        return max(wanted, _FASTEST_FALL * state.rank_weight)

    def _kept(self, residuals: Tensor, weights: Tensor) -> Tensor:
        return self.penalty.shrinkage(residuals, weights) if self.outliers else residuals

    def _residual(self, data: Observations, factors: Pair, weights: Pair) -> Operator:
        """Y − X − prox(Y − X), at one pass for each clamp of the penalty."""
        terms = [(1.0, Influence(weights, 0.0))]
        if self.outliers:
            terms = [
                (gain, Influence(Pair(*(knot * side for side in weights)), float(soft)))
                for gain, knot, soft in self.penalty.clamps(1.0)
            ]

        def apply(probes: Pair) -> Pair:
            rows = cols = probes.rows.new_zeros(())
            for gain, influence in terms:
                pull = data.sweep(factors, influence, probes, data.nothing).pull
                rows, cols = rows + gain * pull.rows, cols + gain * pull.cols
            return Pair(rows, cols)

        return apply
