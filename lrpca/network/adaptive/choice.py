"""Which layers answer: the exact ones, or the covariance layers for data with no exact rank.

The exact layers run until they settle, or until there is enough `evidence` that no gap will open
in the spectrum. Unless their fit is plainly low rank, the covariance layers then predict each
cell, and whichever predicts better stands.

For a long matrix, a `preview` of a few of its lines goes through all that first. The whole is then
spared the layers that lost.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.embedding import Embedding
from lrpca.core.data.observations import Observations
from lrpca.core.method import State
from lrpca.core.prediction import Prediction
from lrpca.kernels import Pair
from lrpca.network.adaptive import evidence
from lrpca.network.adaptive.preview import Preview
from lrpca.network.covariance import CovarianceNetwork
from lrpca.network.covariance.predict import predict, predict_each
from lrpca.network.covariance.spectrum import cut_to_rank, leading_factors, rank_at_cliff
from lrpca.network.exact import dither
from lrpca.network.exact.components import pruned
from lrpca.network.exact.narrow import factors_without_outliers
from lrpca.network.exact.state import AdaptiveState, SolveExactly
from lrpca.network.unfolded import UnfoldedNetwork

# A list of entries is spread out into a matrix of at most this many cells.
_MOST_FILLED_IN = 1 << 22
# In lengths of the preview. It goes first on a device, which each decision would keep waiting; and
# on the host once the spectrum looks doubtful, or at once.
_ON_A_DEVICE, _LONG, _VERY_LONG = 2, 4, 48
# Layers after which a fit is judged although it has not settled.
_MOST_UNSETTLED = 60


@dataclass(frozen=True)
class Answer(State):
    """An estimate that no layer follows."""

    prediction: Prediction | None = None
    """What the covariance layers found, if it is they that answer. `factors` are then empty."""
    finished = True
    cut_short = False


class Choice:
    """For one matrix. With no `covariance`, the exact layers always have the last word."""

    def __init__(
        self,
        network: UnfoldedNetwork[Any],
        covariance: CovarianceNetwork | None,
        solve_exactly: SolveExactly,
        data: Observations,
        bound: int | None,
    ) -> None:
        self.network, self.solve_exactly, self.data, self.bound = (
            network,
            solve_exactly,
            data,
            bound,
        )
        # The covariance layers take real numbers, in one matrix.
        listed = data.positions is not None and math.prod(data.shape) > _MOST_FILLED_IN
        possible = not (
            network.tail is None or listed or data.stacked or isinstance(data, Embedding)
        )
        self.covariance = covariance if possible else None

    def before_any_layer(self) -> AdaptiveState | Answer | None:
        """The answer, if the shape or a preview tells which layers give it."""
        if self.covariance is None:
            return None
        if min(self.data.shape) == 1:  # A single line is its own fit, and no model.
            return self._concluded(self._zero)
        on_device = self.data.device.type != "cpu"
        if (preview := self._preview(_ON_A_DEVICE if on_device else _VERY_LONG)) is None:
            return None
        if preview.has_no_rank:
            return self._predicted(self._zero if self.bound else None)
        factors = preview.extended() if on_device else None
        return factors and Answer(factors)

    def watching(
        self, first: AdaptiveState, states: Iterator[AdaptiveState], most: int
    ) -> Iterator[AdaptiveState | Answer]:
        """The exact layers' `states` that follow `first`, with the last of them concluded."""
        doubt, highest = 0.0, algebra.rank_of(first.factors)
        for count, state in enumerate(states, 1):
            rank, hopeless = algebra.rank_of(state.factors), False
            if state.layer == 1 and rank > highest and self.covariance is not None:
                before, doubt, highest = doubt, doubt + evidence.doubt(state), rank
                preview = self._preview(_LONG) if before == 0 < doubt else None
                # A rank that the caller gave may be a high one, and gets its whole attempt.
                hopeless = (doubt > 1 and self.bound is None) or bool(
                    preview and preview.has_no_rank
                )
            if hopeless:  # The fit so far is dropped, so that it cannot win.
                yield self._concluded(state.at(self.data.nothing, finished=True))
            elif state.finished or count == _MOST_UNSETTLED:
                if state.finished and count < most and evidence.is_noiseless(state):
                    yield state.but(finished=False)  # The driver may yet find it exact.
                yield self._concluded(state)
            else:
                yield state

    def _concluded(self, state: AdaptiveState) -> AdaptiveState | Answer:
        """The best of this fit, a prediction of each cell, and a fit from dithered copies."""
        chosen: AdaptiveState | Answer = state
        is_finite = math.isfinite(algebra.rms(state.factors))
        if self.covariance is not None and is_finite and not evidence.is_plainly_low_rank(state):
            if (exact := factors_without_outliers(self.data, self.bound)) is not None:
                return state.at(algebra.scaled(exact, state.stage.gain), finished=True)
            chosen = self._predicted(state)
        if isinstance(chosen, Answer) or not chosen.finished or self.network.tail is None:
            return chosen
        if chosen.factors.rows.requires_grad:
            return chosen
        # A start from the prediction can still leave a few lines locked on their zeros.
        again = dither.solved_again(self.data, state, self.solve_exactly)
        is_better = again is state or dither.is_better(self.data, chosen.factors, again)
        return chosen if is_better else again

    def _predicted(self, state: AdaptiveState | None) -> AdaptiveState | Answer:
        """Predict each cell, and keep that unless a low rank predicts as well."""
        assert self.covariance is not None
        data, bound, matrix = self.data, self.bound, self.data.as_matrix()
        if data.peers is None:
            found = predict(self.covariance, data.where_quickest(matrix))
        else:
            found = data.peers.shared(partial(predict_each, self.covariance), data)
        found = found._replace(expected=found.expected.to(matrix), scale=found.scale.to(matrix))
        if state and evidence.has_long_lines(state) and evidence.low_rank_wins(data, state, found):
            return state

        def leading(rank: int) -> Pair:
            factors = algebra.scaled(leading_factors(found, matrix, rank), data.gain)
            if bound is None or algebra.rank_of(factors) <= bound:
                return factors
            units = (state or self._zero).stage.units
            return algebra.unscaled(pruned(algebra.scaled(factors, units), most=bound), units)

        factors = None
        # With the faults out of the way, a rank may show that the exact layers missed.
        if (rank := rank_at_cliff(found)) is not None:
            factors, start = leading(rank), state or self._zero
            start = start.at(algebra.scaled(factors, start.stage.gain))
            second = self.solve_exactly(data, algebra.rank_of(factors), start)
            if evidence.low_rank_wins(data, second, found):
                return second.but(stage=second.stage._replace(rank_bound=bound))
            # The noise may be too uneven for them, and the rank hold all the same.
            factors = factors if evidence.predicts_as_well(data, factors, found) else None
        if factors is None and bound is not None and bound < min(data.shape):
            factors = leading(bound)
        if factors is not None:
            found = cut_to_rank(found, matrix, algebra.unscaled(factors, data.gain))
        return Answer(data.nothing, found)

    @cached_property
    def _zero(self) -> AdaptiveState:
        return AdaptiveState.at_zero(self.data, self.bound).but(finished=True)

    def _preview(self, times: int) -> Preview | None:
        return Preview.of(self.network, self.data, self.bound, times)
