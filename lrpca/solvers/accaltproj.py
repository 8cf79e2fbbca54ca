"""AccAltProj: accelerated alternating projections (Cai, Cai and Wei, 2019)."""

from lrpca.core.data.observations import Observations
from lrpca.kernels import Pair
from lrpca.kernels.thin import qr
from lrpca.solvers.alternating import AlternatingProjections, ProjectionState
from lrpca.solvers.options import between
from lrpca.solvers.truncation import shortened, tangent_svd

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
        step_size: η. X + η (Y − X − S) takes the place of Y − S. The papers have 1.
    """

    takes_stacks = True

    def __init__(
        self,
        *,
        gamma: float | None = None,
        beta: float | None = None,
        beta_init: float | None = None,
        trim: bool = False,
        incoherence: float | None = None,
        step_size: float = 1.0,
    ) -> None:
        super().__init__(gamma, beta, beta_init, step_size)
        if incoherence is not None and not trim:
            raise ValueError("incoherence is the level to trim to; pass trim=True with it")
        self.trim = trim
        self.incoherence = between("incoherence", incoherence)

    def init(self, data: Observations, rank: int | None) -> ProjectionState:
        assert rank is not None
        return self._start(data, rank, rank)

    def step(self, data: Observations, state: ProjectionState) -> ProjectionState:
        bases = state.svd.top(rank := state.target_rank).bases()
        if self.trim:
            energy = (self.incoherence or _TRIM_MARGIN * state.incoherence) * rank
            bases = Pair(*(qr(shortened(basis, energy))[0] for basis in bases))
        svd = tangent_svd(self._cleaned(data, state), bases, spare=self._scheduled)
        return self._truncate(data, state, svd, rank)
