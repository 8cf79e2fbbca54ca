"""AltProj: alternating projections (Netrapalli et al., 2014)."""

import math
from collections.abc import Sequence

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.observations import Observations
from lrpca.kernels import Pair
from lrpca.solvers.alternating import AlternatingProjections, ProjectionState
from lrpca.solvers.truncation import Svd, refined_svd

# Each SVD starts from the last one, which is close, so few rounds are enough.
_SVD_ROUNDS = 2
# A stage has little left to gain once a step moves X by under this share of the next component.
_SMALL_MOVE = 0.2
# The missing components act as outliers, and can keep a stage from ever settling.
_LONGEST_STAGE = 30


class AltProj(AlternatingProjections):
    """Alternating projections (Netrapalli et al., 2014).

    It projects in turn on the sparse matrices and on those of rank r.

        S = the entries of Y − X beyond ζ
        X = the rank-r truncated SVD of Y − S

    The SVD is two rounds of subspace iteration from the last one: four passes, O(m n r).

    Args:
        gamma: The rate γ in the papers' threshold ζ = β (σᵣ₊₁ + γᵏ σ₁); 0.5 if only `beta` is
            given. With neither, ζ is measured from the residual.
        beta: The β there. By default 1.1 μ r / (2 √(m n)), with the first estimate's incoherence μ.
        beta_init: The first threshold over σ₁(Y). By default that threshold is measured.
        staged: Grow the rank from 1, a stage at a time, which suits ill-conditioned matrices.
            In the stage of rank r, σᵣ takes the place of σ₁.
        step_size: η. X + η (Y − X − S) takes the place of Y − S. The papers have 1.
    """

    takes_stacks = True

    def __init__(
        self,
        *,
        gamma: float | None = None,
        beta: float | None = None,
        beta_init: float | None = None,
        staged: bool = False,
        step_size: float = 1.0,
    ) -> None:
        super().__init__(gamma, beta, beta_init, step_size)
        self.staged = staged

    def check_unrollable(self, learn: Sequence[str]) -> None:
        if self.staged:
            raise ValueError(
                "AltProj cannot be unrolled with staged=True, since the data then decides each "
                "layer's rank; it can with staged=False"
            )

    def init(self, data: Observations, rank: int | None) -> ProjectionState:
        assert rank is not None
        return self._start(data, 1 if self.staged else rank, rank)

    def step(self, data: Observations, state: ProjectionState) -> ProjectionState:
        svd = refined_svd(self._cleaned(data, state), Pair(state.svd.u, state.svd.v), _SVD_ROUNDS)
        rank = algebra.rank_of(state.factors)
        if rank < state.target_rank and self._stage_is_over(data, state, svd):
            rank += 1
        return self._truncate(data, state, svd, rank, lead=rank - 1 if self.staged else 0)

    def _stage_is_over(self, data: Observations, state: ProjectionState, svd: Svd) -> bool:
        """Whether what is left to gain at this rank is small beside the next component."""
        rank = algebra.rank_of(state.factors)
        moved = algebra.distance(svd.top(rank).factors(), state.factors)
        still = moved * math.sqrt(math.prod(data.shape)) <= _SMALL_MOVE * svd.value(rank)
        if self._scheduled:
            lowered = self._decay**state.age * svd.value(rank - 1) <= svd.value(rank)
        else:
            lowered = not state.cutoff.falling
        return (still and lowered) or state.age >= _LONGEST_STAGE
