"""From the exact-recovery layers to the layers for real data, and back if a rank shows.

The exact-recovery layers run until they settle, or until `choice` has enough evidence that no gap
will open in the spectrum. Unless their fit is plainly low rank, the layers for real data then
predict each cell, and the fit that predicts better stands.
"""

import math
from collections.abc import Iterator

import torch

from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra.sampling import spread_indices
from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.embedding import Embedding
from lrpca.core.data.observations import Observations
from lrpca.core.driver.solve import solve
from lrpca.core.errors import hushed
from lrpca.core.prediction import PredictedFit
from lrpca.core.result import fit_of
from lrpca.kernels import Pair
from lrpca.network.adaptive import choice, dither
from lrpca.network.adaptive.components import pruned
from lrpca.network.adaptive.narrow import factors_without_outliers
from lrpca.network.adaptive.state import AdaptiveState, SolveExactly
from lrpca.network.covariance import CovarianceNetwork
from lrpca.network.covariance.predict import predict
from lrpca.network.covariance.spectrum import cut_to_rank, leading_factors, rank_at_cliff
from lrpca.network.unfolded import UnfoldedNetwork

# A list of entries is spread out into a matrix of at most this many cells.
_MOST_FILLED_IN = 1 << 22
# The fewest lines of a sample that stands in for a long matrix, and its lines for each across.
_SAMPLED, _SAMPLED_A_LINE = 2048, 8
# In lengths of that sample, which is solved first: once the spectrum looks doubtful, or at once.
_LONG, _VERY_LONG = 4, 48
# Layers after which a fit is judged although it has not settled.
_MOST_UNSETTLED = 60


class Handover:
    """For one matrix. With no `covariance`, the exact-recovery layers always have the last word."""

    def __init__(
        self,
        network: UnfoldedNetwork[AdaptiveState],
        covariance: CovarianceNetwork | None,
        solve_exactly: SolveExactly,
        data: Observations,
    ) -> None:
        self.network, self.solve_exactly, self.data = network, solve_exactly, data
        # The layers for real data take real numbers, in a matrix.
        listed = data.positions is not None and math.prod(data.shape) > _MOST_FILLED_IN
        possible = network.tail is not None and not (listed or isinstance(data, Embedding))
        self.covariance = covariance if possible else None

    def comes_first(self, rank: int | None) -> bool:
        """Whether to skip the exact-recovery layers. A single line is its own fit, and no model."""
        return self.covariance is not None and (
            min(self.data.shape) == 1 or self._sample_has_no_rank(rank, _VERY_LONG)
        )

    def watching(
        self, first: AdaptiveState, states: Iterator[AdaptiveState], most: int
    ) -> Iterator[AdaptiveState]:
        """The `states` that follow `first`, with the last of them concluded."""
        doubt, highest = 0.0, algebra.rank_of(first.factors)
        for count, state in enumerate(states, 1):
            rank, bound, hopeless = algebra.rank_of(state.factors), state.stage.rank_bound, False
            if state.layer == 1 and rank > highest and self.covariance is not None:
                before, doubt, highest = doubt, doubt + choice.doubt(state), rank
                # A rank that the caller gave may be a high one, and gets its whole attempt.
                hopeless = (doubt > 1 and bound is None) or (
                    before == 0 < doubt and self._sample_has_no_rank(bound, _LONG)
                )
            if hopeless:
                yield self.conclude(state.at(self.data.nothing, finished=True))
            elif state.finished or count == _MOST_UNSETTLED:
                if state.finished and count < most and choice.is_noiseless(state):
                    yield state.but(finished=False)  # The driver may yet find it exact.
                yield self.conclude(state)
            else:
                yield state

    def conclude(self, state: AdaptiveState) -> AdaptiveState:
        """The best of this fit, a prediction of each cell, and a fit from dithered copies."""
        chosen, stage = state, state.stage
        is_finite = math.isfinite(algebra.rms(state.factors))
        if self.covariance is not None and is_finite and not choice.is_plainly_low_rank(state):
            if (exact := factors_without_outliers(self.data, stage.rank_bound)) is not None:
                return state.at(algebra.scaled(exact, stage.gain), finished=True)
            chosen = self._compared(self.covariance, state)
        settled = chosen.finished and chosen.prediction is None and self.network.tail is not None
        if not settled or chosen.factors.rows.requires_grad:
            return chosen
        # A start from the prediction can still leave a few lines locked on their zeros.
        again = dither.solved_again(self.data, state, self.solve_exactly)
        return (
            chosen
            if again is state or dither.is_better(self.data, chosen.factors, again)
            else again
        )

    def _compared(self, covariance: CovarianceNetwork, state: AdaptiveState) -> AdaptiveState:
        """Predict each cell, and keep whichever of that and a low rank predicts better."""
        data, (bound, units, gain, *_) = self.data, state.stage
        matrix = data.as_matrix()
        found = predict(covariance, data.where_quickest(matrix))
        found = found._replace(expected=found.expected.to(matrix), scale=found.scale.to(matrix))
        if choice.has_long_lines(state) and choice.low_rank_wins(data, state, found):
            return state

        def leading(rank: int) -> Pair:
            factors = algebra.scaled(leading_factors(found, matrix, rank), data.gain)
            if bound is None or algebra.rank_of(factors) <= bound:
                return factors
            return algebra.unscaled(pruned(algebra.scaled(factors, units), most=bound), units)

        factors = None
        # With the faults out of the way, a rank may show that the first layers missed.
        if (rank := rank_at_cliff(found)) is not None:
            factors = leading(rank)
            start = state.at(algebra.scaled(factors, gain))
            second = self.solve_exactly(data, algebra.rank_of(factors), start)
            if choice.low_rank_wins(data, second, found):
                return second.but(stage=second.stage._replace(rank_bound=bound))
            # The noise may be too uneven for them, and the rank hold all the same.
            factors = factors if choice.predicts_as_well(data, factors, found) else None
        if factors is None and bound is not None and bound < min(data.shape):
            factors = leading(bound)
        if factors is not None:
            found = cut_to_rank(found, matrix, algebra.unscaled(factors, data.gain))
        return state.but(finished=True, prediction=found)

    def _sample_has_no_rank(self, rank: int | None, times: int) -> bool:
        """The verdict on a sample of the long side, if that side is at least `times` as long."""
        data, side = self.data, int(self.data.shape[0] < self.data.shape[1])
        size = max(_SAMPLED, _SAMPLED_A_LINE * data.shape[1 - side])
        if data.shape[side] < times * size or not isinstance(data, DenseObservations):
            return False
        picked = spread_indices(data.shape[side], size).to(data.device)
        lines = data.whole_lines(picked, side).detach()
        seen = lines == lines
        lines = lines[seen.any(1)][:, seen.any(0)]
        if not lines.numel():
            return False
        with hushed(), torch.no_grad():
            result = solve(
                self.network, lines.T if side else lines, rank and min(rank, *lines.shape)
            )
        return isinstance(fit_of(result), PredictedFit)
