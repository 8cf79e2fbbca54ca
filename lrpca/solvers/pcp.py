"""Principal component pursuit (Candès, Li, Ma and Wright, 2011), by the inexact ALM."""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.embedding import Embedding, joint_size
from lrpca.core.data.observations import Observations
from lrpca.core.memory import require_memory
from lrpca.core.solver import Solver, State
from lrpca.core.tolerance import DEFAULT_TOL
from lrpca.kernels import Pair
from lrpca.solvers.cutoff import measured
from lrpca.solvers.options import between
from lrpca.solvers.truncation import ROUNDING, Svd, formed, full_svd, leading_svd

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

Pace = Literal["quick", "careful", "done"]


@dataclass(frozen=True)
class PCPState(State):
    target: Tensor
    """Y − S + Z / μ, the next matrix to shrink."""
    dual: Tensor
    mu: float
    first_mu: float
    bases: Pair
    most_rank: int
    pace: Pace
    waited: int = 0
    """Steps taken at this μ."""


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
    default_max_iter = 500

    def __init__(
        self, *, sparse_weight: float | None = None, mu: float | None = None, growth: float = 1.5
    ) -> None:
        super().__init__()
        self.sparse_weight = between("sparse_weight", sparse_weight)
        self.mu = between("mu", mu)
        self.growth = between("growth", growth)
        if growth < 1:
            raise ValueError(f"growth must be at least 1, got {growth!r}")

    def init(self, data: Observations, rank: int | None) -> PCPState:
        assert isinstance(data, DenseObservations)
        size = _COPIES * math.prod(data.shape) * data.dtype.itemsize
        require_memory(size, data.device, "PCP", "use method='lrpca', which copies nothing")
        rows, cols = data.per_entry(measured(data, data.nothing).lines)
        limit = _GROSS * torch.maximum(rows, cols)
        target = _clamped(data, data.dense, limit)[0]
        svd = leading_svd(formed(target), data.nothing, 1)
        mu = _FIRST_MU / svd.value(0) if self.mu is None else self.mu * data.unit
        state = PCPState(
            factors=data.nothing,
            target=target,
            dual=torch.zeros_like(target),
            mu=mu,
            first_mu=mu,
            bases=Pair(svd.u, svd.v),
            most_rank=rank or min(data.shape),
            pace="quick" if data.complete else "careful",
        )
        return self.step(data, state)

    def step(self, data: Observations, state: PCPState) -> PCPState:
        assert isinstance(data, DenseObservations)
        if state.pace == "done":
            return state
        mu, eps = state.mu, torch.finfo(data.dtype).eps
        svd = _svd_above(state, 1 / mu)
        rounding = ROUNDING * eps * svd.value(0)
        kept = min(int((svd.sigma > 1 / mu + rounding).sum()), state.most_rank)
        factors = Svd(svd.u, svd.sigma - 1 / mu, svd.v).top(kept).factors()

        # S is never formed: beside a huge outlier, Y − S would lose all its digits.
        weight = 1 / math.sqrt(data.share * max(data.shape))
        if self.sparse_weight is not None:
            weight = self.sparse_weight / math.sqrt(2 if isinstance(data, Embedding) else 1)
        low_rank = factors.rows @ factors.cols.T
        dual = torch.add(state.dual, data.dense - low_rank, alpha=mu)
        dual, beyond = _clamped(data, dual if data.complete else dual * data.observed, weight)
        misfit = (dual - state.dual) / mu

        pace: Pace = state.pace
        moved, size = algebra.distance(factors, state.factors), algebra.rms(factors) or 1.0
        lagging = mu * moved * math.sqrt(dual.numel()) > _DUAL_TOLERANCE * dual.norm().item()
        waits = pace == "careful" and lagging and state.waited < _LONGEST_WAIT
        next_mu = mu if waits else mu * self.growth
        gap = misfit.norm().item() / math.sqrt(data.count) / size
        fitted = 1 - beyond.sum().item() / data.count
        noiseless = fitted > _NOISELESS_MARGIN * data.free_share(kept)
        if gap <= (_CAREFUL_EPSILONS * eps if pace == "careful" and noiseless else _FROZEN):
            pace = "careful" if pace == "quick" and noiseless else "done"
            next_mu = _RESTART * state.first_mu
        target = torch.add(low_rank + misfit, dual, alpha=1 / next_mu)
        bases, waited = Pair(svd.u, svd.v), state.waited + 1 if waits else 0
        return PCPState(
            factors, target, dual, next_mu, state.first_mu, bases, state.most_rank, pace, waited
        )

    def may_settle(self, state: PCPState, noise: float) -> bool:
        # At a fixed μ, X stands still for many steps while Z climbs to expose a faint outlier.
        is_noisy = noise > DEFAULT_TOL * algebra.rms(state.factors)
        return state.pace == "done" or (self.growth == 1 and is_noisy)


def _clamped(data: Observations, matrix: Tensor, limit: Tensor | float) -> tuple[Tensor, Tensor]:
    """The entries cut back to `limit`, complex ones along their phase; and which were cut."""
    if not isinstance(data, Embedding):
        bound = torch.as_tensor(limit, dtype=matrix.dtype, device=matrix.device)
        return matrix.clamp(-bound, bound), matrix.abs() >= bound
    size = joint_size(matrix)
    return matrix * (limit / size).clamp_max(1), size >= limit


def _svd_above(state: PCPState, level: float) -> Svd:
    """Triplets of the target that include all that are over `level`, up to the rank allowed."""
    bases = state.bases
    count = min(state.factors.rows.shape[1] + _SPARE_RANK, state.most_rank)
    while _SIDE_PER_COMPONENT * count < min(state.target.shape):
        svd = leading_svd(formed(state.target), bases, count)
        if count == state.most_rank or svd.value(count - 1) <= level:
            return svd
        bases, count = Pair(svd.u, svd.v), min(2 * count, state.most_rank)
    return full_svd(state.target)
