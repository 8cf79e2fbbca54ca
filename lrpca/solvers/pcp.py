"""Principal component pursuit (Candès, Li, Ma and Wright, 2011), by the inexact ALM."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra.proximal import svt
from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.embedding import Embedding
from lrpca.core.data.observations import Observations
from lrpca.core.memory import require_memory
from lrpca.core.solver import Solver, State
from lrpca.core.tolerance import DEFAULT_TOL
from lrpca.kernels import Influence, Pair
from lrpca.kernels.scalars import Scalar, choose, negated, per_matrix, root
from lrpca.solvers.cutoff import measured
from lrpca.solvers.options import between, in_force, unset
from lrpca.solvers.truncation import (
    ROUNDING,
    STACK_ROUNDS,
    Svd,
    formed,
    full_svd,
    leading_svd,
    number,
    one_for,
    refined_svd,
    spectral_start,
    total,
)

# The first μ times σ₁(Y), as is usual for the inexact ALM: the first step keeps only the top.
_FIRST_MU = 1.25
# A partial SVD looks for this many components more than X has, so that the rank can grow.
_SPARE_RANK = 5
# A partial SVD is cheaper than a full one while the shorter side is this many times its width.
_SIDE_PER_COMPONENT = 8
# With Y − X − S under this share of X, μ is so large that X no longer moves. A careful run on
# noiseless data goes on to this many machine epsilons.
_FROZEN, _CAREFUL_EPSILONS = 1e-7, 2
# X lags while its move times μ is over this share of Z. μ waits for it, but not for ever.
_DUAL_TOLERANCE, _LONGEST_WAIT = 0.02, 10
# Noise would let no more entries be fitted exactly than X has degrees of freedom.
_NOISELESS_MARGIN = 1.1
# A careful run starts at this many times the first μ, since X is already close.
_RESTART = 10
# Entries this far beyond the first cutoff start in S, so that their size does not set μ.
_GROSS = 10.0
# The m × n arrays that a step holds at once, for the check on memory.
_COPIES = 8


class Schedule(NamedTuple):
    """How μ grows."""

    first_mu: Scalar
    """As measured from the data."""
    careful: Scalar
    grown: Scalar
    """μ over the first μ."""
    waited: Scalar = 0
    """Steps taken at this μ."""
    done: Scalar = False


@dataclass(frozen=True)
class PCPState(State):
    """A stack's X is in `low_rank` alone."""

    low_rank: Tensor
    dual: Tensor
    mu: Scalar
    """The one that gave X."""
    moved: Scalar
    """The norm of X's last change."""
    bases: Pair
    most_rank: int
    schedule: Schedule


class PCP(Solver[PCPState]):
    """Principal component pursuit, the convex method (Candès et al., 2011).

    Minimises ‖X‖∗ + λ ‖S‖₁ subject to X + S = Y on the observed entries.

        X = Y − S + Z / μ, with its singular values shrunk by 1 / μ
        S = Y − X + Z / μ, with its entries shrunk by λ / μ
        Z += μ (Y − X − S)

    Only the singular values over 1 / μ are computed while they are few. No rank is needed; one
    that is passed is an upper bound.

    A μ that grows at every step can freeze X short of the minimum. If that happens on data with
    no noise, μ starts again and grows only when X has caught up. With missing entries it is that
    careful from the start.

    Args:
        sparse_weight: λ. By default 1 / √(p max(m, n)), where p is the share observed.
        mu: The first μ, in the inverse of the input's units. By default 1.25 / σ₁(Y).
        growth: What μ is multiplied by to grow. 1 keeps it fixed, as Candès et al. do.
    """

    needs_rank = False
    takes_missing = True
    takes_complex = True
    shrinks = True
    takes_stacks = True
    default_max_iter = 500
    learnable: ClassVar = {"sparse_weight": 1.0, "mu": 1.0, "growth": 1.5}

    def __init__(
        self, *, sparse_weight: float | None = None, mu: float | None = None, growth: float = 1.5
    ) -> None:
        super().__init__()
        self.sparse_weight = between("sparse_weight", sparse_weight)
        self.mu = between("mu", mu)
        self.growth = self._given_growth = between("growth", growth)
        self.unset = unset(sparse_weight=sparse_weight, mu=mu)
        if growth < 1:
            raise ValueError(f"growth must be at least 1, got {growth!r}")

    def init(self, data: Observations, rank: int | None) -> PCPState:
        assert isinstance(data, DenseObservations)
        most_rank, nothing = rank or min(data.shape), data.nothing
        rows, cols = (_GROSS * side for side in measured(data, nothing).lines)
        if not data.stacked:
            size = _COPIES * math.prod(data.shape) * data.dtype.itemsize
            require_memory(size, data.device, "PCP", "use method='lrpca', which copies nothing")
        target = _clamped(data, data.dense, rows[..., None].maximum(cols[..., None, :]))[0]
        if data.stacked:
            width = most_rank if most_rank < min(data.shape) else 1
            svd = spectral_start(data, Influence(Pair(rows, cols), 1.0), width).top(width)
            largest = svd.value(0) * data.share
        else:
            largest = (svd := leading_svd(formed(target), nothing, 1)).value(0)
        schedule = Schedule(_FIRST_MU / largest, data.share < 1, grown=one_for(data))
        zeros, bases = torch.zeros_like(target), Pair(svd.u, svd.v)
        state = PCPState(
            nothing, zeros, zeros, self._mu(data, schedule), 0.0, bases, most_rank, schedule
        )
        return _shrunk(state, target)

    def step(self, data: Observations, state: PCPState) -> PCPState:
        if state.schedule.done is True:
            return state
        # S is never formed: beside a huge outlier, Y − S would lose all its digits.
        dual, beyond = _clamped(data, self._unclamped_dual(data, state), self._weight(data))
        misfit = (dual - state.dual) / per_matrix(state.mu)
        schedule = self._scheduled(data, state, dual, misfit, beyond)
        if schedule.done is True:
            return replace(state, schedule=schedule)
        mu = self._mu(data, schedule)
        target = state.low_rank + misfit + dual / per_matrix(mu)
        return _shrunk(replace(state, dual=dual, mu=mu, schedule=schedule), target)

    def estimate(self, data: Observations, state: PCPState) -> Tensor:
        return state.low_rank

    def sparse(self, data: Observations, state: PCPState) -> Tensor:
        dual = self._unclamped_dual(data, state)
        return (dual - _clamped(data, dual, self._weight(data))[0]) / per_matrix(state.mu)

    def may_settle(self, state: PCPState, noise: float) -> bool:
        # At a fixed μ, X stands still for many steps while Z climbs to expose a faint outlier.
        is_noisy = noise > DEFAULT_TOL * algebra.rms(state.factors)
        return state.schedule.done or (self.growth == 1 and is_noisy)

    def _mu(self, data: Observations, schedule: Schedule) -> Scalar:
        return in_force(self, "mu", schedule.first_mu / data.unit) * data.unit * schedule.grown

    def _weight(self, data: Observations) -> Scalar:
        """λ, for each of the two parts if an entry is complex."""
        parts = math.sqrt(2 if isinstance(data, Embedding) else 1)
        usual = parts / root(data.share * max(data.shape))
        return per_matrix(in_force(self, "sparse_weight", usual) / parts)

    def _unclamped_dual(self, data: Observations, state: PCPState) -> Tensor:
        assert isinstance(data, DenseObservations)
        dual = (data.dense - state.low_rank) * per_matrix(state.mu) + state.dual
        return dual if data.complete else dual * data.observed

    def _scheduled(
        self, data: Observations, state: PCPState, dual: Tensor, misfit: Tensor, beyond: Tensor
    ) -> Schedule:
        first_mu, careful, grown, waited, done = state.schedule
        lagging = state.mu * state.moved > _DUAL_TOLERANCE * _norm(dual)
        waits = careful & lagging & (waited < _LONGEST_WAIT)
        rank = state.most_rank if data.stacked else algebra.rank_of(state.factors)
        noiseless = 1 - total(beyond) / data.count > _NOISELESS_MARGIN * data.free_share(rank)
        least = choose(
            careful & noiseless, _CAREFUL_EPSILONS * torch.finfo(data.dtype).eps, _FROZEN
        )
        size = _norm(state.low_rank) / math.sqrt(math.prod(data.shape))
        frozen = _norm(misfit) / root(data.count) <= least * choose(size > 0, size, 1.0)
        restarts = frozen & noiseless & negated(careful)
        done = done | (frozen & negated(restarts))
        # What a layer has learned of its growth counts even while μ waits, or it would not learn.
        learned = self.growth / self._given_growth if isinstance(self.growth, Tensor) else 1.0
        grown = choose(done, grown, choose(waits, grown * learned, grown * self.growth))
        grown = choose(restarts, _RESTART, grown)
        return Schedule(first_mu, careful | restarts, grown, choose(waits, waited + 1, 0), done)


def _norm(matrix: Tensor) -> Scalar:
    return number(torch.linalg.matrix_norm(matrix.detach())[..., None])


def _clamped(data: Observations, matrix: Tensor, limit: Scalar) -> tuple[Tensor, Tensor]:
    """The entries cut back to `limit`, complex ones along their phase; and which were cut."""
    if not isinstance(data, Embedding):
        return matrix.clamp(-limit, limit), matrix.abs() >= limit
    size = data.sizes(matrix)
    return matrix * (limit / size.clamp_min(limit)), size >= limit


def _shrunk(state: PCPState, target: Tensor) -> PCPState:
    """X = `target` with its singular values shrunk by 1 / μ, up to the rank allowed."""
    level, factors, bases = 1 / state.mu, state.factors, state.bases
    if target.ndim == 2:
        svd = _svd_above(state, target, level)
        rounding = ROUNDING * torch.finfo(target.dtype).eps * svd.value(0)
        kept = min(int((svd.sigma > level + rounding).sum()), state.most_rank)
        factors, bases = Svd(svd.u, svd.sigma - level, svd.v).top(kept).factors(), svd.bases()
        low_rank = factors.rows @ factors.cols.T
    elif state.most_rank < min(target.shape[-2:]):
        u, v = bases = refined_svd(formed(target), bases, STACK_ROUNDS).bases()
        low_rank = u @ svt(u.mT @ target @ v, level) @ v.mT
    else:
        low_rank = svt(target, level)
    moved = _norm(low_rank - state.low_rank)
    return replace(state, factors=factors, low_rank=low_rank, moved=moved, bases=bases)


def _svd_above(state: PCPState, target: Tensor, level: float) -> Svd:
    """Triplets of the target that include all that are over `level`, up to the rank allowed."""
    bases = state.bases
    count = min(state.factors.rows.shape[1] + _SPARE_RANK, state.most_rank)
    while _SIDE_PER_COMPONENT * count < min(target.shape):
        svd = leading_svd(formed(target), bases, count)
        if count == state.most_rank or svd.value(count - 1) <= level:
            return svd
        bases, count = Pair(svd.u, svd.v), min(2 * count, state.most_rank)
    return full_svd(target)
