"""AccAltProj: accelerated alternating projections (Cai, Cai and Wei, 2019)."""

import math

import torch

from lrpca.core.data.observations import Observations
from lrpca.kernels import Pair
from lrpca.solvers.alternating import AlternatingProjections, ProjectionState
from lrpca.solvers.options import between
from lrpca.solvers.truncation import shortened, stepped, tangent_svd, thresholded

# The first estimate only hints at the true μ, and a trim under that would shut out the answer.
_TRIM_MARGIN = 3


class AccAltProj(AlternatingProjections):
    """Accelerated alternating projections (Cai, Cai and Wei, 2019).

    AltProj, with each SVD taken in the tangent space at X = U Σ Vᵀ.

        S = the entries of Y − X beyond ζ
        X = the rank-r truncated SVD of P(Y − S)
        P(A) = U Uᵀ A + A V Vᵀ − U Uᵀ A V Vᵀ

    P(A) has rank 2r at most, so a step is one pass and the SVD of a 2r × 2r matrix.
    The start is two steps of AltProj: a threshold, a truncated SVD, and a threshold again.

    Args:
        gamma: The rate γ in the paper's threshold ζ = β (σᵣ₊₁ + γᵏ σ₁); 0.5 if only `beta` is
            given. With neither, ζ is measured from the residual.
        beta: The β there. By default 1.1 μ r / (2 √(m n)), with the first estimate's incoherence μ.
        beta_init: The first threshold over σ₁(Y). By default that threshold is measured.
        trim: Cut the rows of U and V to the length √(μ r / n) before each projection.
        incoherence: The μ to trim to. By default, three times the first estimate's.
    """

    def __init__(
        self,
        *,
        gamma: float | None = None,
        beta: float | None = None,
        beta_init: float | None = None,
        trim: bool = False,
        incoherence: float | None = None,
    ) -> None:
        super().__init__(gamma, beta, beta_init)
        if incoherence is not None and not trim:
            raise ValueError("incoherence is the level to trim to; pass trim=True with it")
        self.trim = trim
        self.incoherence = between("incoherence", incoherence)

    def init(self, data: Observations, rank: int | None) -> ProjectionState:
        assert rank is not None
        return self._start(data, rank, rank)

    def step(self, data: Observations, state: ProjectionState) -> ProjectionState:
        u, _, v = state.svd.top(state.target_rank)
        if self.trim:
            energy = (self.incoherence or _TRIM_MARGIN * state.incoherence) * state.target_rank
            u, v = (torch.linalg.qr(shortened(b, math.sqrt(energy / len(b)))).Q for b in (u, v))
        cleaned = stepped(state.factors, thresholded(data, state.factors, state.cutoff.hard))
        return self._truncate(data, state, tangent_svd(cleaned, Pair(u, v)), state.target_rank)
