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
shows no low rank is handed over to the layers for real data, in `lrpca.network.covariance`.

`layers.py` has the layers' equations, and `statistics.py` has σ. `growth.py` revises the rank, and
`handover.py` says when the other layers take over.
"""

import copy
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.observations import Observations
from lrpca.core.prediction import Prediction
from lrpca.kernels import Pair
from lrpca.kernels.thin import shrinking_gains
from lrpca.network.adaptive import growth, lookahead, polish
from lrpca.network.adaptive.batch.model import BatchNetwork, takes_rank
from lrpca.network.adaptive.handover import Handover
from lrpca.network.adaptive.layers import THRESHOLD, AdaptiveLayer, GrowthLayer
from lrpca.network.adaptive.state import AdaptiveState
from lrpca.network.covariance import CovarianceNetwork
from lrpca.network.files import shipped_covariance_weights
from lrpca.network.unfolded import UnfoldedNetwork

# Before training, in deviations. The feedforward layers run while the fit is still far off.
_WIDE_THRESHOLD = 5.0
# The layers that a second try gets. It starts near its answer, or is of no use.
_SECOND_TRY = 40


class AdaptiveNetwork(UnfoldedNetwork[AdaptiveState]):
    """Learned robust PCA that measures its thresholds from the residual and finds its own rank.

    Args:
        layers: The number of feedforward layers for exact recovery. They run again whenever the
            rank grows.
        recurrent: Whether a recurrent layer follows them, to reach any tolerance.
    """

    architecture = "lrpca"
    needs_rank = False
    default_max_iter = 200
    predicts = True
    """Whether data with no rank goes on to the layers for real data."""

    initial: GrowthLayer

    def __init__(self, layers: int = 4, recurrent: bool = True) -> None:
        super().__init__()
        self.initial = GrowthLayer(THRESHOLD)
        self.layers = nn.ModuleList(AdaptiveLayer(_WIDE_THRESHOLD) for _ in range(layers))
        self.tail = AdaptiveLayer() if recurrent else None
        self.covariance = CovarianceNetwork()

    def init(self, data: Observations, rank: int | None) -> AdaptiveState:
        """The initial layer, from X = 0. `rank` is an upper bound."""
        state, handover = AdaptiveState.at_zero(data, rank), self._handover(data)
        if handover.comes_first(rank):
            return handover.conclude(state.but(finished=True))
        return growth.first_components(self.initial, data, state)

    def step(self, data: Observations, state: AdaptiveState) -> AdaptiveState:
        """One feedforward layer, or one run of the tail."""
        if state.finished:
            return state
        state = state.remeasured()
        if state.has_narrowed:
            state = growth.grown_before_narrowing(self.initial, data, state)
        if state.has_stalled:
            state = growth.revised(self.initial, data, state)

        stepped = state.queued_result or self.layer_at(state.layer)(
            state.stage.data, state.scaled, state.stats, state.stillness
        )

        change = algebra.Change(stepped, state.scaled)
        if not math.isfinite(change.size):
            return state.at(stepped, finished=True)  # The driver reports it.
        kept = growth.without_false_components(stepped, change.weakest, state)
        size = change.size if kept is stepped else None
        state = state.after_layer(kept, size, change.distance)
        return polish.finished(data, state) if state.has_settled else state

    def steps(self, data: Observations, state: AdaptiveState, most: int) -> Iterator[AdaptiveState]:
        """`step` again and again, until the layers for real data take over, if they do."""
        states = lookahead.steps(self.step, self.layers, data, state, most)
        return self._handover(data).watching(state, states, most)

    def is_finished(self, state: AdaptiveState) -> bool:
        return state.finished

    def is_cut_short(self, state: AdaptiveState) -> bool:
        return state.cut_short

    def may_settle(self, state: AdaptiveState, noise: float) -> bool:
        """Never by the driver's measure: a fit that stands still may have a component to come."""
        return False

    def prediction(self, state: AdaptiveState) -> Prediction | None:
        return state.prediction

    def units(self, state: AdaptiveState) -> Pair:
        """The data's own, except that a line is held to be large only if its estimate is."""
        return shrinking_gains(state.factors, state.stage.units)

    def for_batch(self, values: torch.Tensor, rank: int | None) -> BatchNetwork | None:
        """Only for these very classes, since a subclass may do anything in its layers."""
        layers: list[Any] = [self.initial, *self.layers, self.tail]
        kinds = [AdaptiveNetwork, GrowthLayer, *[AdaptiveLayer] * (len(layers) - 1)]
        if list(map(type, [self, *layers])) != kinds or not takes_rank(rank, values):
            return None
        return BatchNetwork([torch.stack(layer.weights()) for layer in layers], values, rank)

    def exact_only(self) -> "AdaptiveNetwork":
        """The same exact-recovery layers, for a caller that needs a low rank whatever the data."""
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

    def _handover(self, data: Observations) -> Handover:
        return Handover(self, self.covariance if self.predicts else None, self._solve_exactly, data)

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
        """A pickle from before format 3 gets the shipped layers for real data, as a file does."""
        super().__setstate__(state)
        if "table" in self._modules:
            del self.table
            with torch.random.fork_rng(devices=[]):
                self.covariance = CovarianceNetwork()
            self.load_state_dict(self.state_dict() | shipped_covariance_weights())
