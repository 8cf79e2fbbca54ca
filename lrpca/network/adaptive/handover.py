"""From the exact-recovery layers to the layers for real data, and back if a rank shows."""

import math
from typing import Any

import torch

from lrpca.core import factors as algebra
from lrpca.core.dense import DenseObservations
from lrpca.core.driver import solve
from lrpca.core.embedding import Embedding
from lrpca.core.errors import hushed
from lrpca.core.evident import plainly_low_rank
from lrpca.core.observations import Observations
from lrpca.core.prediction import PredictedFit
from lrpca.core.sampling import spread_indices
from lrpca.core.solver import Solver
from lrpca.kernels import Pair
from lrpca.network.adaptive import choice, growth
from lrpca.network.adaptive.stage import AdaptiveState, SolveAside
from lrpca.network.covariance import CovarianceNetwork
from lrpca.network.covariance.predict import predict
from lrpca.network.covariance.spectrum import cut_to_rank, leading_factors, rank_at_cliff

# A list of entries is spread out into a matrix of at most this many cells.
_MOST_FILLED_IN = 1 << 22
# The fewest lines of a sample that stands in for a long matrix, and its lines for each across.
_SCOUTED, _SCOUTED_A_LINE = 2048, 8


def can_predict(data: Observations) -> bool:
    """The layers for real data take real numbers, in a matrix."""
    listed = data.positions is not None and math.prod(data.shape) > _MOST_FILLED_IN
    return not (listed or isinstance(data, Embedding))


def sample_has_no_rank(
    network: Solver[Any], data: Observations, rank: int | None, times: int
) -> bool:
    """The verdict on a sample of the long side, if that is at least `times` as long."""
    side = int(data.shape[0] < data.shape[1])
    size = max(_SCOUTED, _SCOUTED_A_LINE * data.shape[1 - side])
    if data.shape[side] < times * size or not isinstance(data, DenseObservations):
        return False
    lines = data.whole_lines(spread_indices(data.shape[side], size).to(data.device), side).detach()
    seen = lines == lines
    lines = lines[seen.any(1)][:, seen.any(0)]
    if not lines.numel():
        return False
    with hushed(), torch.no_grad():
        result = solve(network, lines.T if side else lines, rank and min(rank, *lines.shape))
    return isinstance(result._fits[0], PredictedFit)


def reconsidered(
    network: CovarianceNetwork,
    data: Observations,
    state: AdaptiveState,
    solve_aside: SolveAside,
) -> AdaptiveState:
    """Keep a fit that is plainly low rank. Otherwise predict each cell too, and keep the better."""
    if not math.isfinite(algebra.rms(state.factors)) or choice.is_plainly_low_rank(state):
        return state
    if (exact := plainly_low_rank(data, state.asked)) is not None:
        return state.at(algebra.scaled(exact, state.gain), finished=True)
    matrix = data.as_matrix()
    found = predict(network, matrix)
    if choice.has_long_lines(state) and choice.low_rank_wins(data, state, found):
        return state

    def leading(rank: int) -> Pair:
        factors = algebra.scaled(leading_factors(found, matrix, rank), data.gain)
        if state.asked is None or algebra.rank_of(factors) <= state.asked:
            return factors
        evened = growth.pruned(algebra.scaled(factors, state.units), most=state.asked)
        return algebra.unscaled(evened, state.units)

    factors = None
    # With the faults out of the way, a rank may show that the first layers missed.
    if (rank := rank_at_cliff(found)) is not None:
        factors = leading(rank)
        start = state.at(algebra.scaled(factors, state.gain))
        second = solve_aside(data, algebra.rank_of(factors), start)
        if choice.low_rank_wins(data, second, found):
            return second.but(asked=state.asked)
        # The noise may be too uneven for them, and the rank hold all the same.
        factors = factors if choice.predicts_as_well(data, factors, found) else None
    if factors is None and state.asked is not None and state.asked < min(data.shape):
        factors = leading(state.asked)
    if factors is not None:
        found = cut_to_rank(found, matrix, algebra.unscaled(factors, data.gain))
    return state.but(finished=True, prediction=found)
