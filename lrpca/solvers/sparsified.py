"""What the gradient methods share: sparsification by row and column, and the step size."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from lrpca.core.data.observations import Observations
from lrpca.core.solver import Solver, State
from lrpca.kernels import Pair
from lrpca.kernels.scalars import Scalar, per_matrix
from lrpca.solvers import cutoff as cutoffs
from lrpca.solvers.cutoff import Cutoff
from lrpca.solvers.options import between, in_force, is_measured, unset
from lrpca.solvers.stride import Stride, first_stride, safe_share
from lrpca.solvers.truncation import Operator, spectral_start, thresholded


@dataclass(frozen=True)
class GradientState(State):
    cutoff: Cutoff
    stride: Stride


class SparsifiedGradient(Solver[GradientState]):
    """Descent on ½ ‖E‖² / p, from the truncated SVD of (Y − S) / p.

    E = Y − X − S on the share p of entries that are observed, and S holds the residuals that are
    among the largest of both their row and their column. A subclass supplies `_descend`.

    Args:
        sparsity: S is the residuals in this top share of both their row and their column. By
            default the share of each line is measured.
        step_size: η. By default it adapts as the run goes.
    """

    fused = True
    takes_missing = True
    takes_entry_lists = True
    default_max_iter = 1000
    learnable: ClassVar = {"step_size": 1.0}
    # Where both factors can make the same change, a step of 1 makes it twice, and is unstable.
    _first_step: ClassVar[float] = 0.7
    _longest_step: ClassVar[float] = 0.9

    def __init__(self, *, sparsity: float | None = None, step_size: float | None = None) -> None:
        super().__init__()
        self.sparsity = between("sparsity", sparsity, 0, 1)
        self.step_size = between("step_size", step_size)
        self.unset = unset(step_size=step_size)

    def init(self, data: Observations, rank: int | None) -> GradientState:
        assert rank is not None
        cutoff = cutoffs.sparsifying(data, data.nothing, self.sparsity)
        factors = spectral_start(data, cutoff.influence, rank).top(rank).factors()
        cautious = self._first_step * safe_share(data, rank)
        return GradientState(factors, cutoff, first_stride(cautious, factors, data))

    def step(self, data: Observations, state: GradientState) -> GradientState:
        cutoff = cutoffs.sparsifying(data, state.factors, self.sparsity, state.cutoff)
        residual = thresholded(data, state.factors, cutoff.influence)
        step = in_force(self, "step_size", state.stride.size)
        factors = self._descend(state.factors, residual, per_matrix(step), per_matrix(data.share))
        if is_measured(self, "step_size"):
            return GradientState(factors, cutoff, state.stride.adapted(factors, self._step_limit()))
        return GradientState(factors, cutoff, state.stride)

    def sparse(self, data: Observations, state: GradientState) -> Tensor:
        return data.thresholded(state.factors, state.cutoff.influence)

    def may_settle(self, state: GradientState, noise: float) -> bool:
        return not state.cutoff.falling

    def _step_limit(self) -> float:
        """The longest that an adapting step may grow."""
        return self._longest_step

    @abstractmethod
    def _descend(self, factors: Pair, residual: Operator, step: Scalar, share: Scalar) -> Pair:
        """The factors after one step.

        A class that sets `takes_stacks = True` can be unrolled. It then gets factors with a batch
        axis in front, and tensors that broadcast with them in place of the two floats.

        Args:
            factors: L and R.
            residual: Multiplies by E from both sides: `residual(Pair(A, B))` is E B and Eᵀ A.
            step: The step size η.
            share: The share p of the entries that are observed.
        """
