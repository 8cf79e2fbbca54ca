"""NLEQ: robust matrix completion as a system of nonlinear equations (Cai and Li)."""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.observations import Observations
from lrpca.core.solver import Solver, State
from lrpca.kernels import Pair
from lrpca.solvers import cutoff as cutoffs
from lrpca.solvers.bulk import is_spread, noise_edge
from lrpca.solvers.cutoff import Cutoff
from lrpca.solvers.options import between
from lrpca.solvers.truncation import ROUNDING, Svd, leading_svd, spectral_start, thresholded

# In units of the noise's edge. The gap keeps a component from coming and going.
_DROP_UNDER, _ADD_OVER = 1.1, 1.25
# The first cut may lie anywhere in this range, before spare components have fitted outliers.
_FIRST_CUT = (0.5, 1.7)
# The fit is stagnant when a step leaves this share of the noise's edge.
_STAGNANT = 0.8
# A component that comes back is at least this share of the strongest, whose error may be the rest.
_LEAST_OF_STRONGEST = 0.5
# Damping the step, not the solution, steadies a line with few equations and biases nothing.
_DAMPING = 1e-3
# Least squares mends a rough SVD, and spare components would take many rounds to be steady.
_ROUGH = 0.03


@dataclass(frozen=True)
class NLEQState(State):
    cutoff: Cutoff
    most_rank: int
    stagnant: bool
    """Whether the last step left the residual much as it was, and the rank exactly."""
    edge: float


class NLEQ(Solver[NLEQState]):
    """Alternating least squares on the equations Lᵢ · Rⱼ = Yᵢⱼ that are not outliers.

        Lᵢ = argmin Σⱼ (Yᵢⱼ − Lᵢ · Rⱼ)², over the entries of row i that are kept
        Rⱼ = argmin Σᵢ (Yᵢⱼ − Lᵢ · Rⱼ)², over those of column j

    Each row of L, then each row of R, solves its own r × r system: O(entries · r²) a step. The
    rank that is passed may be an overestimate. Components that noise would explain are dropped,
    and come back if the residual stagnates with them standing out of it.

    Args:
        sparsity: Outliers are the residuals in this top share of both their row and their column.
            By default the share of each line is measured.
        condition: The paper's κ: components under σ₁ / κ are dropped, and no others.
    """

    fused = True
    takes_missing = True
    takes_entry_lists = True
    default_max_iter = 300

    def __init__(self, *, sparsity: float | None = None, condition: float | None = None) -> None:
        super().__init__()
        self.sparsity = between("sparsity", sparsity, 0, 1)
        self.condition = between("condition", condition, 1)

    def init(self, data: Observations, rank: int | None) -> NLEQState:
        assert rank is not None
        cutoff = cutoffs.sparsifying(data, data.nothing, self.sparsity)
        factors = spectral_start(data, cutoff.influence, rank, _ROUGH).top(rank).factors()
        return NLEQState(factors, cutoff, rank, stagnant=False, edge=math.inf)

    def step(self, data: Observations, state: NLEQState) -> NLEQState:
        factors, rank = state.factors, algebra.rank_of(state.factors)
        cutoff = cutoffs.sparsifying(data, factors, self.sparsity, state.cutoff)
        # One wild line among many thousands must not make every component look like noise.
        edge = noise_edge(data, factors, cutoff.lines, capped=True)
        if state.stagnant and rank < state.most_rank and self.condition is None:
            factors = _grown(data, factors, cutoff, state.most_rank - rank, _ADD_OVER * edge)
        for side in (0, 1):
            factors = _least_squares(data, factors, cutoff, side)
        svd = Svd(*algebra.svd(factors))
        if self.condition is None:
            least = _DROP_UNDER * edge
            if state.edge == math.inf:  # The start's own error may have dwarfed the noise.
                refitted = noise_edge(data, factors, cutoff.lines, capped=True)
                least = _first_cut(svd, min(edge, refitted))
            rounding = ROUNDING * torch.finfo(data.dtype).eps * svd.value(0)
            keep = _stands_out(svd, max(least, rounding))
        else:
            keep = svd.sigma * self.condition > svd.sigma[0]
        keep[0] = True
        factors = svd.chosen(keep).factors()
        stagnant = algebra.rank_of(factors) == rank and edge > _STAGNANT * state.edge
        return NLEQState(factors, cutoff, state.most_rank, stagnant, edge)

    def may_settle(self, state: NLEQState, noise: float) -> bool:
        return state.stagnant and not state.cutoff.falling


def _least_squares(data: Observations, factors: Pair, cutoff: Cutoff, side: int) -> Pair:
    """Refit the rows (side 0) or the columns (side 1), with the other factor made orthonormal."""

    def ordered(free: Tensor, fixed: Tensor) -> Pair:
        return Pair(free, fixed) if side == 0 else Pair(fixed, free)

    basis, triangle = torch.linalg.qr(factors[1 - side])
    free, none = factors[side] @ triangle.T, data.nothing[side]
    features = ordered(none, algebra.outer_products(basis))
    sums = data.sweep(ordered(free, basis), cutoff.influence, ordered(none, basis), features)
    grams = algebra.grams_from(sums.weight[side], basis.shape[1])
    grams.diagonal(dim1=1, dim2=2).add_(_DAMPING * data.share)
    return ordered(free + algebra.solve(grams, sums.pull[side]), basis)


def _first_cut(svd: Svd, edge: float) -> float:
    """The level in the widest gap of the spectrum among those that lie near the noise."""
    values = [*svd.sigma.tolist(), _DROP_UNDER * edge]
    gaps = [
        (upper / lower, math.sqrt(upper * lower))
        for upper, lower in pairwise(values)
        if upper > _FIRST_CUT[0] * edge and 0 < lower < _FIRST_CUT[1] * edge
    ]
    return max(gaps)[1] if gaps else _DROP_UNDER * edge


def _stands_out(svd: Svd, least: float) -> Tensor:
    return (svd.sigma > least) & is_spread(svd)


def _grown(data: Observations, factors: Pair, cutoff: Cutoff, room: int, least: float) -> Pair:
    """`factors` and up to `room` components that stand out of the residual."""
    u, sigma, v = leading_svd(
        thresholded(data, factors, cutoff.influence), data.nothing, room, _ROUGH
    )
    found = Svd(u, sigma / data.share, v).top(room)
    least = max(least, _LEAST_OF_STRONGEST * found.value(0))
    extra = found.chosen(_stands_out(found, least)).factors()
    return Pair(*(torch.cat(both, 1) for both in zip(factors, extra, strict=True)))
