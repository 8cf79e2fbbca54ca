"""The default network, whole. Y ≈ X + S with X = L Rᵀ, as in Learned Robust PCA.

    L, R = initial(Y)                       the leading components of the thresholded Y
    repeat:
        σ = statistics of Y − L Rᵀ          a deviation for each row and each column
        if the fit has stalled:
            L, R = initial(Y − L Rᵀ) added  the rank grows, and the layers start again from k = 0
        L, R = layers[k](L, R, σ)           or tail(L, R, σ), once k is past the last
    until the fit has settled, or the driver finds it exact

It differs from the paper's network in three ways. What is learned is a multiple of σ and not a
threshold, so one set of weights serves all data. The rank is found, by growing it. And data that
shows no low rank is handed over to the covariance layers, in `lrpca.network.covariance`.

In `lrpca.network.exact`, `layers.py` has the equations, `statistics.py` has σ, and `growth.py`
revises the rank. Here, `choice.py` says which layers answer.
"""

import copy
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.observations import Observations
from lrpca.core.data.votes import mostly, some
from lrpca.core.method import Gauge, SolvesStacks, takes_stacks
from lrpca.core.prediction import Prediction
from lrpca.kernels import Pair
from lrpca.kernels.scalars import Scalar, negated, on_host, read
from lrpca.kernels.thin import shrinking_gains
from lrpca.network.adaptive import evidence
from lrpca.network.adaptive.choice import Answer, Choice
from lrpca.network.covariance import CovarianceNetwork
from lrpca.network.exact import growth, polish
from lrpca.network.exact.layers import THRESHOLD, AdaptiveLayer, GrowthLayer
from lrpca.network.exact.patches import may_hold_patches
from lrpca.network.exact.state import AdaptiveState
from lrpca.network.exact.statistics import ResidualStats, measure_on_device, sample_size
from lrpca.network.files import shipped_covariance_weights
from lrpca.network.unfolded import UnfoldedNetwork

# Before training, in deviations. The feedforward layers run while the fit is still far off.
_WIDE_THRESHOLD = 5.0
# The layers that a second try gets. It starts near its answer, or is of no use.
_SECOND_TRY = 40
# In a stack each line has a Gram matrix of its own: up to this rank, and with so many entries for
# each of its unknowns.
_MOST_STACKED_RANK, _LINE_PER_RANK = 16, 4


def _most_stacked_rank(shape: tuple[int, int]) -> int:
    return min(_MOST_STACKED_RANK, min(shape) // _LINE_PER_RANK)


class AdaptiveNetwork(UnfoldedNetwork[AdaptiveState], SolvesStacks):
    """Learned robust PCA that measures its thresholds from the residual and finds its own rank.

    Args:
        layers: The number of feedforward exact layers. They run again whenever the
            rank grows.
        recurrent: Whether a recurrent layer follows them, to reach any tolerance.
    """

    architecture = "lrpca"
    needs_rank = False
    default_max_iter = 200
    takes_stacks = True
    predicts = True
    """Whether data with no rank goes on to the covariance layers."""

    initial: GrowthLayer

    def __init__(self, layers: int = 4, recurrent: bool = True) -> None:
        super().__init__()
        self.initial = GrowthLayer(THRESHOLD)
        self.layers = nn.ModuleList(AdaptiveLayer(_WIDE_THRESHOLD) for _ in range(layers))
        self.tail = AdaptiveLayer() if recurrent else None
        self.covariance = CovarianceNetwork()

    def init(self, data: Observations, rank: int | None) -> Any:
        """The initial layer, from X = 0. `rank` is an upper bound."""
        answer = self._choice(data, rank).before_any_layer()
        return answer or growth.first_components(
            self.initial, data, AdaptiveState.at_zero(data, rank)
        )

    def step(self, data: Observations, state: AdaptiveState) -> AdaptiveState:
        """One feedforward layer, or one run of the tail."""
        if state.finished:
            return state
        state = state.remeasured()
        if data.votes.singles_out(state.has_narrowed):
            state = growth.grown_before_narrowing(self.initial, data, state)
        if mostly(state.has_stalled):
            state = growth.revised(self.initial, data, state)

        view, before = state.stage.data, state.scaled
        stepped = self.layer_at(state.layer)(view, before, state.stats, state.stillness)
        change, measured = algebra.Change(stepped, before), None
        figures = [change.size, change.distance, change.weakest]
        if data.stacked:  # The next layer's statistics come with them, in the same wait.
            clean = state.stats.clean
            measured = measure_on_device(view, stepped, clean, sample_size(clean), change.size)
            figures += measured[1:]
        size, moved, weakest, *rest = on_host(*figures)

        if data.votes.singles_out(negated(size < math.inf)):
            return state.at(stepped, finished=True)  # The driver reports it.
        kept = growth.without_false_components(stepped, weakest, state)
        state = state.after_layer(kept, size if kept is stepped else None, moved)
        if measured is not None:
            return state.but(measured=ResidualStats(measured.scales, *rest))
        return polish.finished(data, state) if state.has_settled else state

    def steps(self, data: Observations, state: AdaptiveState, most: int) -> Iterator[Any]:
        """`step` again and again, until the covariance layers take over, if they do."""
        states: Iterator[Any] = super().steps(data, state, most)
        if not state.finished:
            states = self._choice(data, state.stage.rank_bound).watching(state, states, most)
        return states

    def is_finished(self, state: AdaptiveState) -> bool:
        return state.finished

    def is_cut_short(self, state: AdaptiveState) -> bool:
        return state.cut_short

    def may_settle(self, state: AdaptiveState, noise: float) -> bool:
        """Never by the driver's measure: a fit that stands still may have a component to come."""
        return False

    def prediction(self, state: AdaptiveState | Answer) -> Prediction | None:
        return state.prediction if isinstance(state, Answer) else None

    def units(self, state: AdaptiveState | Answer) -> Pair | None:
        """The data's own, except that a line is held to be large only if its estimate is."""
        return (
            None if isinstance(state, Answer) else shrinking_gains(state.factors, state.stage.units)
        )

    def suits_stack(self, shape: tuple[int, int], rank: int | None) -> bool:
        parts = [self, self.initial, *self.layers, self.tail]
        plain = all(part is not None and takes_stacks(part) for part in parts)
        return plain and (rank or 1) <= _most_stacked_rank(shape)

    def gauge(self, state: AdaptiveState) -> Gauge:
        stage, stats = state.stage, state.measured or state.stats
        if stage.rank_bound is None and state.layer == 1:
            # A second stage like this one would make the case against a low rank.
            doubtful = (stage.rank_before > 0) & (2 * evidence.shortfall(state) > 1)
            too_high = algebra.rank_of(state.factors) >= _most_stacked_rank(stage.data.shape)
            stage.data.votes.singles_out(doubtful | too_high)
        moved = state.moved if state.layer else state.size
        return Gauge(state.size, moved, stats.worst, state.has_settled)

    def stands(self, state: AdaptiveState, exact: bool) -> Scalar:
        stands = True if exact else evidence.is_done(state)
        # An exact fit keeps a component that fills the caller's rank, even if it is a patch.
        if some(stands) and not (
            exact and algebra.rank_of(state.factors) == state.stage.rank_bound
        ):
            return stands & ~read(may_hold_patches(state.scaled))
        return stands

    def exact_only(self) -> "AdaptiveNetwork":
        """The same exact layers, for a caller that needs a low rank whatever the data."""
        other = copy.copy(self)
        other.predicts = False
        return other

    def config(self) -> dict[str, Any]:
        return {"layers": len(self.layers), "recurrent": self.tail is not None}

    def schedule(self) -> dict[str, list[float]]:
        """Each layer's c, s, η and p, where all features but the bias are zero."""
        layers = [self.initial, *self.layers, *([] if self.tail is None else [self.tail])]

        def biases(name: str) -> torch.Tensor:
            return torch.stack([layer.get_parameter(f"log_{name}")[0] for layer in layers])

        found = {name: biases(name).exp().tolist() for name in ("threshold", "softness", "step")}
        return found | {"leniency": biases("leniency").tolist()}

    def _choice(self, data: Observations, bound: int | None) -> Choice:
        covariance = self.covariance if self.predicts else None
        return Choice(self, covariance, self._solve_exactly, data, bound)

    def _solve_exactly(
        self, data: Observations, rank: int | None, start: AdaptiveState | None
    ) -> AdaptiveState:
        """A whole solve that the driver does not see, from `start` or from nothing."""
        if start is None:
            state = self.exact_only().init(data, rank)
        else:
            state = growth.revised(self.initial, data, start.restarted(rank))
        for _ in range(_SECOND_TRY):
            state = self.step(data, state)
        return state.but(finished=True, cut_short=not state.finished)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from before format 3 gets the shipped covariance layers, as a file does."""
        super().__setstate__(state)
        if "table" in self._modules:
            del self.table
            with torch.random.fork_rng(devices=[]):
                self.covariance = CovarianceNetwork()
            self.load_state_dict(self.state_dict() | shipped_covariance_weights())
