"""IRCUR: iterated robust CUR (Cai, Hamm, Huang, Li and Wang, 2020)."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lrpca.core.algebra.sampling import spread_indices
from lrpca.core.data.constant_lines import spared
from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.observations import Observations
from lrpca.core.solver import Solver, State
from lrpca.kernels import Influence, Matrix, Pair, sweep
from lrpca.solvers import cutoff as cutoffs
from lrpca.solvers.cutoff import Cutoff
from lrpca.solvers.options import between
from lrpca.solvers.truncation import formed, leading_svd, over_roots, refined_svd, stepped

# At a low rank c r ln n is a few dozen lines, too few to outvote outliers or average noise.
_FEWEST_LINES = 100


@dataclass(frozen=True)
class Cross:
    """Some whole rows and columns of Y."""

    picked: Pair
    rows: Matrix
    cols: Matrix


@dataclass(frozen=True)
class IRCURState(State):
    cross: Cross
    cutoff: Cutoff
    """The one that gave the factors."""
    core_bases: Pair
    rank: int
    turn: int


class IRCUR(Solver[IRCURState]):
    """Iterated robust CUR (Cai, Hamm, Huang, Li and Wang).

    Alternating projections that read only some sampled rows I and columns J.

        S = the entries of Y − X beyond ζ
        U = the rank-r truncated SVD of (Y − S)[I, J]
        X = C U⁺ R, where C = (Y − S)[:, J] and R = (Y − S)[I, :]

    A step costs O(r² (m + n) log n). Dense noise is averaged over the sample only, not over all
    of Y.

    Args:
        gamma: The rate γ in the paper's threshold ζ = γᵏ ζ₀. By default ζ is measured from the
            residual.
        zeta_init: ζ₀, in the input's units. By default the largest sampled magnitude.
        oversampling: The c in |I| = c r ln m and |J| = c r ln n, each raised to at least 100.
        resample: Draw other rows and columns at each step.
    """

    fused = True
    default_max_iter = 500

    def __init__(
        self,
        *,
        gamma: float | None = None,
        zeta_init: float | None = None,
        oversampling: float = 4.0,
        resample: bool = False,
    ) -> None:
        super().__init__()
        if zeta_init is not None and gamma is None:
            raise ValueError("zeta_init starts the schedule ζ = γᵏ ζ₀; pass gamma with it")
        self.gamma = between("gamma", gamma, 0, 1)
        self.zeta_init = between("zeta_init", zeta_init)
        self.oversampling = between("oversampling", oversampling)
        self.resample = resample

    def init(self, data: Observations, rank: int | None) -> IRCURState:
        assert rank is not None
        cross = self._draw(data, rank, turn=0)
        if self.gamma is None:
            cutoff = cutoffs.measured(data, data.nothing)
        elif self.zeta_init is None:
            cutoff = cutoffs.uniform(data, data.sample.values.abs().max())
        else:
            cutoff = cutoffs.uniform(data, self.zeta_init / data.unit)
        factors, bases = _cur(cross, data.nothing, spared(data, cutoff.lines), rank, None)
        return IRCURState(factors, cross, cutoff, bases, rank, turn=0)

    def step(self, data: Observations, state: IRCURState) -> IRCURState:
        if self.gamma is None:
            cutoff = cutoffs.measured(data, state.factors, state.cutoff)
        else:
            cutoff = cutoffs.uniform(data, self.gamma * state.cutoff.lines.rows[0])
        turn = state.turn + 1
        cross = self._draw(data, state.rank, turn) if self.resample else state.cross
        warm = None if self.resample else state.core_bases
        factors, bases = _cur(cross, state.factors, spared(data, cutoff.lines), state.rank, warm)
        return IRCURState(factors, cross, cutoff, bases, state.rank, turn)

    def may_settle(self, state: IRCURState, noise: float) -> bool:
        return state.cutoff.is_down(noise)

    def _draw(self, data: Observations, rank: int, turn: int) -> Cross:
        assert isinstance(data, DenseObservations)

        def pick(length: int) -> Tensor:
            size = max(math.ceil(self.oversampling * rank * math.log(length)), _FEWEST_LINES)
            return spread_indices(length, max(size, rank), turn).to(data.device)

        rows, cols = picked = Pair(*map(pick, data.shape))
        gain = data.gain
        return Cross(
            picked,
            Matrix(data.values.index_select(0, rows), None, Pair(gain.rows[rows], gain.cols)),
            Matrix(data.values.index_select(1, cols), None, Pair(gain.rows, gain.cols[cols])),
        )


def _cur(
    cross: Cross, factors: Pair, lines: Pair, rank: int, warm: Pair | None
) -> tuple[Pair, Pair]:
    """The factors of C U⁺ R, and the singular vectors of U. Neither C nor R is formed."""
    rows, cols = cross.picked
    left, right = factors
    estimate = left[rows] @ right[cols].T
    gain = cross.cols.gain
    residual = cross.cols.values[rows] * gain.rows[rows, None] * gain.cols - estimate
    limit = torch.maximum(lines.rows[rows, None], lines.cols[cols])
    core = formed(estimate + residual.where(residual.abs() <= limit, 0.0))
    if warm is None:
        svd = leading_svd(core, Pair(estimate[:, :0], estimate.T[:, :0]), rank)
    else:
        svd = refined_svd(core, warm, rounds=1)
    u, sigma, v = svd.top(rank)

    def times(block: Matrix, part: Pair, threshold: Pair, probes: Pair) -> Pair:
        none = Pair(*(side[:, :0] for side in part))
        influence = Influence(threshold, 0.0)
        return stepped(part, lambda p: sweep(block, part, influence, p, none).pull)(probes)

    in_cols = Pair(left, right[cols]), Pair(lines.rows, lines.cols[cols]), Pair(left[:, :0], v)
    in_rows = Pair(left[rows], right), Pair(lines.rows[rows], lines.cols), Pair(u, right[:, :0])
    sides = Pair(times(cross.cols, *in_cols).rows, times(cross.rows, *in_rows).cols)
    return over_roots(sides, sigma), Pair(svd.u, svd.v)
