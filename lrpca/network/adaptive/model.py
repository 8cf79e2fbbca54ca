"""The network: which layer runs next, when the rank is revised, and when the work is done."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from lrpca.core import factors as algebra
from lrpca.core.dense import DenseObservations
from lrpca.core.observations import Observations
from lrpca.kernels import Pair
from lrpca.network.adaptive import growth
from lrpca.network.adaptive.blocks import without_patches
from lrpca.network.adaptive.calibration import calibrate
from lrpca.network.adaptive.layers import GrowthLayer, Layer
from lrpca.network.adaptive.stage import AdaptiveState, evened
from lrpca.network.adaptive.table import MOST_COLUMNS, TableLayer
from lrpca.network.unfolded import UnfoldedNetwork

# A component that outliers suggested withers once they are recognised, and is dropped at this size.
_WITHERED = 0.02


class AdaptiveNetwork(UnfoldedNetwork[AdaptiveState]):
    """Learned robust PCA that measures its thresholds from the residual and finds its own rank.

    Args:
        layers: The number of feedforward layers. They run again whenever the rank grows.
        recurrent: Whether a recurrent layer follows them, to reach any tolerance.
    """

    architecture = "lrpca"
    needs_rank = False
    default_max_iter = 200

    def __init__(self, layers: int = 4, recurrent: bool = True) -> None:
        super().__init__()
        self.initial = GrowthLayer(3.0)
        self.layers = nn.ModuleList(Layer(5.0) for _ in range(layers))
        self.tail = Layer(3.0) if recurrent else None
        self.table = TableLayer()
        self.depth = None if recurrent else layers

    def config(self) -> dict[str, Any]:
        return {"layers": len(self.layers), "recurrent": self.tail is not None}

    def schedule(self) -> dict[str, list[float]]:
        layers = [self.initial, *self.layers, *([] if self.tail is None else [self.tail])]
        return {
            name: [layer.get_parameter(f"log_{name}")[0].exp().item() for layer in layers]
            for name in ("threshold", "softness", "step", "leniency")
        }

    def init(self, data: Observations, rank: int | None) -> AdaptiveState:
        gain, view, measured = evened(data, data.nothing, 1.0)
        if measured.clean < 0.7:  # The first samples were too small to be sure of clean entries.
            gain, view, measured = evened(data, data.nothing, measured.clean)
        if growth.is_all_outliers(data):
            return AdaptiveState(
                data.nothing, rank, gain, gain, view, measured, 0.0, measured, finished=True
            )
        room = growth.most_rank(data, rank)
        factors = self.initial(view, data.nothing, measured, room, rank is not None)
        restored = algebra.scaled(factors, algebra.reciprocal(gain))
        return AdaptiveState(
            restored, rank, gain, gain, view, measured, growth.weakest(factors), measured
        )

    def step(self, data: Observations, state: AdaptiveState) -> AdaptiveState:
        if state.finished:
            return state
        state = state.remeasured()
        if state.has_narrowed:
            state = self._grown_broadly(data, state)
        if state.needs_revision:
            state = self._revised(data, state)
            if state.closed and growth.is_all_outliers(data, state.factors):
                return replace(state, factors=data.nothing, finished=True)
            if self._wants_table_layer(data, state):
                return replace(state, factors=self._as_table(data, state.asked), finished=True)

        layer = self.layers[state.layer] if state.layer < len(self.layers) else self.tail
        assert layer is not None, "the driver stops at `depth`"
        before = algebra.scaled(state.factors, state.gain)
        after = layer(state.view, before, state.measured, state.calm)
        moved = algebra.distance(after, before)
        if algebra.rank_of(after) > 1 and growth.weakest(after) < _WITHERED * state.weakest:
            after = growth.pruned(after, _WITHERED * state.weakest)
        if state.layer == 1 and algebra.rank_of(after) != state.asked:
            after = without_patches(after)  # They are plainer now than when they were added.
        factors = algebra.scaled(after, algebra.reciprocal(state.gain))
        state = replace(state, factors=factors, layer=state.layer + 1, moved=moved)
        return replace(state, finished=state.has_settled())

    def may_settle(self, state: AdaptiveState, noise: float) -> bool:
        return False

    def is_finished(self, state: AdaptiveState) -> bool:
        return state.finished

    def units(self, state: AdaptiveState) -> Pair:
        """The data's own, except that a line is held to be large only if its estimate is."""
        gains = []
        for side in (0, 1):
            other = state.factors[1 - side].detach() * state.units[1 - side][:, None]
            own = state.factors[side].detach()
            sizes = ((own @ (other.T @ other)) * own).sum(1).clamp_min(1e-30).sqrt()
            gains.append(torch.maximum(state.units[side], (sizes.median() / sizes).clamp_max(1)))
        return Pair(*gains)

    def _grown_broadly(self, data: Observations, state: AdaptiveState) -> AdaptiveState:
        """Look for further components once more, among the entries that are about to be dropped."""
        factors = algebra.scaled(state.factors, state.gain)
        rank = algebra.rank_of(factors)
        room = growth.most_rank(data, state.asked) - rank
        if room > 0 and rank > state.began[0]:
            factors = self.initial(state.view, factors, state.broad, room, state.asked is not None)
        if algebra.rank_of(factors) <= rank:
            return replace(state, broad=state.measured)
        measured = calibrate(state.view, factors, state.broad.clean)
        restored = algebra.scaled(factors, algebra.reciprocal(state.gain))
        sizes = (growth.weakest(factors), measured, (rank, state.broad.typical))
        return AdaptiveState(
            restored, state.asked, state.units, state.gain, state.view, measured, *sizes
        )

    def _revised(self, data: Observations, state: AdaptiveState) -> AdaptiveState:
        """Even out the residual afresh, drop idle components, and add any that stand out."""
        gain, view, measured = evened(data, state.factors, state.measured.clean, state.units)
        whole = algebra.scaled(state.factors, gain)
        least = 0.5 * growth.noise_edge(view, measured.typical)
        factors = growth.pruned(without_patches(whole), least)
        rank = algebra.rank_of(factors)
        room = growth.most_rank(data, state.asked) - rank
        # If what was added last time has been dropped again, it would only be found again.
        in_vain = rank <= state.began[0] and measured.typical > state.began[1] / 2
        if in_vain and state.asked is not None:
            factors = growth.pruned(whole, least)  # The caller has room for it.
        elif room > 0 and not in_vain:
            factors = self.initial(view, factors, measured, room, state.asked is not None)
        began, closed = (rank, measured.typical), in_vain or algebra.rank_of(factors) <= rank
        measured = measured if closed else calibrate(view, factors, measured.clean)
        return AdaptiveState(
            algebra.scaled(factors, algebra.reciprocal(gain)),
            state.asked,
            state.units,
            gain,
            view,
            measured,
            growth.weakest(factors),
            measured,
            began,
            layer=state.layer if closed else 0,
            moved=state.moved if closed else math.inf,
            closed=closed,
        )

    def _wants_table_layer(self, data: Observations, state: AdaptiveState) -> bool:
        """Whether this is a narrow table that is not simply low rank plus even noise."""
        short, long = sorted(data.shape)
        narrow = isinstance(data, DenseObservations) and 3 <= short <= min(MOST_COLUMNS, long / 2)
        # A rank far under the number of columns cannot swallow spikes.
        if not narrow or 10 * (state.asked or short) <= short:
            return False
        factors, measured = algebra.scaled(state.factors, state.gain), state.measured
        crowded = 4 * algebra.rank_of(factors) > short
        if not state.closed:  # No need to grow on when it is plain that no gap will come.
            return crowded and state.began[1] > 0.015 * algebra.rms(factors)
        faintest = growth.weakest(factors) / math.sqrt(short * long)
        if crowded:
            return measured.worst > 1e-3 * faintest
        if measured.clean < 0.6:
            return False
        if state.weakest < 5 * growth.noise_edge(state.view, measured.typical):
            return True
        columns = int(data.shape[0] >= data.shape[1])
        noise = measured.scales[columns].detach() / state.gain[columns]
        if measured.typical > 0.1 * faintest and noise.quantile(0.9) > 2 * noise.quantile(0.1):
            return True
        with torch.no_grad():
            grown = self.initial(state.view, factors, measured, 1, False)
        return algebra.rank_of(grown) > algebra.rank_of(factors)

    def _as_table(self, data: Observations, rank: int | None) -> Pair:
        assert isinstance(data, DenseObservations)
        if data.shape[0] >= data.shape[1]:
            return self.table(data.dense, data.observed, rank)
        return self.table(data.dense.T, data.observed.T, rank).swap()
