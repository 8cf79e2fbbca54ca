"""What AltProj and AccAltProj share: the start, and the threshold read from singular values."""

import math
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from lrpca.core.data.observations import Observations
from lrpca.core.solver import Solver, State
from lrpca.kernels.scalars import Scalar, per_matrix
from lrpca.solvers import cutoff as cutoffs
from lrpca.solvers.cutoff import Cutoff
from lrpca.solvers.options import between
from lrpca.solvers.truncation import (
    Operator,
    Svd,
    incoherence_of,
    spectral_start,
    stepped,
    thresholded,
)

# As in the experiments of Cai, Cai and Wei: γ for under 55% outliers, and the margin on μ.
_PAPER_GAMMA, _PAPER_MARGIN = 0.5, 1.1


@dataclass(frozen=True)
class ProjectionState(State):
    svd: Svd
    """Of the last matrix that was truncated, with some triplets beyond those that were kept."""
    cutoff: Cutoff
    target_rank: int
    incoherence: Scalar
    """Of the first estimate."""
    age: int
    """Steps taken at this rank."""


class AlternatingProjections(Solver[ProjectionState]):
    """S = the entries of Y − X beyond ζ; X = a rank-r approximation of Y − S.

    Given `gamma` or `beta`, ζ = β (σᵣ₊₁ + γᵏ σ₁) at step k, as in the papers. Otherwise it is
    measured from the residual, for each row and column.
    """

    fused = True
    default_max_iter = 500
    learnable: ClassVar = {"step_size": 1.0}
    step_size = 1.0  # For one that was pickled before it had this setting.

    def __init__(
        self,
        gamma: float | None,
        beta: float | None,
        beta_init: float | None,
        step_size: float = 1.0,
    ) -> None:
        super().__init__()
        self.gamma = between("gamma", gamma, 0, 1)
        self.beta = between("beta", beta)
        self.beta_init = between("beta_init", beta_init)
        self.step_size = between("step_size", step_size, 0, 2)

    def sparse(self, data: Observations, state: ProjectionState) -> Tensor:
        return data.thresholded(state.factors, state.cutoff.influence)

    def may_settle(self, state: ProjectionState, noise: float) -> bool:
        return state.factors.rows.shape[1] == state.target_rank and state.cutoff.is_down(noise)

    @property
    def _scheduled(self) -> bool:
        return self.gamma is not None or self.beta is not None

    @property
    def _decay(self) -> float:
        return self.gamma or _PAPER_GAMMA

    def _start(self, data: Observations, rank: int, target_rank: int) -> ProjectionState:
        """Threshold Y, truncate the rest to `rank`, and set the threshold for the next step."""
        if self.beta_init is None:
            cutoff = cutoffs.measured(data, data.nothing)
        else:
            largest = spectral_start(data, cutoffs.uniform(data, math.inf).influence, 1).value(0)
            cutoff = cutoffs.uniform(data, self.beta_init * largest)
        svd = spectral_start(data, cutoff.influence, target_rank)
        factors, incoherence = svd.top(rank).factors(), incoherence_of(svd.top(target_rank))
        if self._scheduled:
            level = self._beta(data, incoherence, target_rank) * svd.value(0)
            cutoff = cutoffs.uniform(data, level)
        else:
            cutoff = cutoffs.measured(data, factors, cutoff)
        return ProjectionState(factors, svd, cutoff, target_rank, incoherence, age=0)

    def _cleaned(self, data: Observations, state: ProjectionState) -> Operator:
        """X + η (Y − X − S), which at the papers' η = 1 is Y − S."""
        residual = thresholded(data, state.factors, state.cutoff.influence)
        return stepped(state.factors, residual, per_matrix(self.step_size))

    def _truncate(
        self, data: Observations, state: ProjectionState, svd: Svd, rank: int, lead: int = 0
    ) -> ProjectionState:
        """The state after a step that gave `svd`. Singular value `lead` scales the schedule."""
        factors = svd.top(rank).factors()
        age = state.age + 1 if rank == state.factors.rows.shape[-1] else 0
        if self._scheduled:
            decayed = self._decay**age * svd.value(lead)
            beta = self._beta(data, state.incoherence, state.target_rank)
            cutoff = cutoffs.uniform(data, beta * (svd.value(rank) + decayed))
        else:
            cutoff = cutoffs.measured(data, factors, state.cutoff)
        return ProjectionState(factors, svd, cutoff, state.target_rank, state.incoherence, age)

    def _beta(self, data: Observations, incoherence: Scalar, rank: int) -> Scalar:
        root = math.sqrt(math.prod(data.shape))
        return self.beta or _PAPER_MARGIN * incoherence * rank / (2 * root)
