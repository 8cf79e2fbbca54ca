"""The network: which layer runs next, when the rank is revised, and when the work is done."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from lrpca.core import factors as algebra
from lrpca.core.dense import DenseObservations
from lrpca.core.lines import line_ratios
from lrpca.core.observations import Observations
from lrpca.kernels import Pair
from lrpca.network.adaptive import growth
from lrpca.network.adaptive.blocks import without_patches
from lrpca.network.adaptive.calibration import Calibration, calibrate, sample_size
from lrpca.network.adaptive.layers import GrowthLayer, Layer
from lrpca.network.adaptive.state import AdaptiveState
from lrpca.network.adaptive.table import MOST_COLUMNS, TableLayer
from lrpca.network.unfolded import UnfoldedNetwork

# A stage has stalled when a layer moves the fit by less than this share of the residual.
_STALLED = 0.3
_LONG_STAGE = 10
_WITHERED = 0.02
# After this many layers without progress the thresholds are held, so that the fit can settle.
_PATIENCE = 3
# Lines are brought to one size only if they differ by more than this. Blocks of outliers inflate
# their lines a little, and should not be shrunk until they pass for data.
_UNEVEN = 2.5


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
        gain, view, measured = _evened(data, data.nothing, 1.0)
        if measured.clean < 0.7:  # The first samples were too small to be sure of clean entries.
            gain, view, measured = _evened(data, data.nothing, measured.clean)
        if growth.is_all_outliers(data):
            return AdaptiveState(data.nothing, rank, gain, gain, view, measured, 0.0, finished=True)
        room = growth.most_rank(data, rank)
        factors = self.initial(view, data.nothing, measured, room, rank is not None)
        restored = algebra.scaled(factors, algebra.reciprocal(gain))
        return AdaptiveState(restored, rank, gain, gain, view, measured, growth.weakest(factors))

    def step(self, data: Observations, state: AdaptiveState) -> AdaptiveState:
        if state.finished:
            return state
        state = _remeasured(state)
        typical = state.measured.typical
        stalled = state.moved < _STALLED * typical or (
            state.layer >= _LONG_STAGE and state.idle > 0
        )
        if stalled and (state.closed_at is None or typical < state.closed_at / 4):
            state = self._revised(data, state)
            if state.closed_at is not None and growth.is_all_outliers(data, state.factors):
                return replace(state, factors=data.nothing, finished=True)
            if self._wants_table_layer(data, state):
                return replace(state, factors=self._as_table(data, state.asked), finished=True)

        layer = self.layers[state.layer] if state.layer < len(self.layers) else self.tail
        assert layer is not None, "the driver stops at `depth`"
        before = algebra.scaled(state.factors, state.gain)
        calm = math.exp(-state.moved / (_STALLED * state.measured.typical))
        after = layer(state.view, before, state.measured, calm)
        moved = algebra.distance(after, before)
        # A component that outliers suggested withers once they are recognised.
        if algebra.rank_of(after) > 1 and growth.weakest(after) < _WITHERED * state.weakest:
            after = growth.pruned(after, _WITHERED * state.weakest)
        if state.layer == 1 and algebra.rank_of(after) != state.asked:
            after = without_patches(after)  # They are plainer now than when they were added.
        factors = algebra.scaled(after, algebra.reciprocal(state.gain))
        state = replace(state, factors=factors, layer=state.layer + 1, moved=moved)
        return replace(state, finished=_has_settled(state, after))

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

    def _revised(self, data: Observations, state: AdaptiveState) -> AdaptiveState:
        """Even out the residual afresh, drop idle components, and add any that stand out."""
        gain, view, measured = _evened(data, state.factors, state.measured.clean, state.units)
        factors = without_patches(algebra.scaled(state.factors, gain))
        factors = growth.pruned(factors, 0.5 * growth.noise_edge(view, measured.typical))
        rank = algebra.rank_of(factors)
        room = growth.most_rank(data, state.asked) - rank
        if room > 0:
            factors = self.initial(view, factors, measured, room, state.asked is not None)
        restored = algebra.scaled(factors, algebra.reciprocal(gain))
        state = replace(state, factors=restored, gain=gain, view=view)
        state = replace(state, stalled_at=measured.typical)
        state = replace(state, weakest=growth.weakest(factors), best=(math.inf, math.inf), idle=0)
        if algebra.rank_of(factors) == rank:
            return replace(state, measured=measured, closed_at=measured.typical)
        measured = calibrate(view, factors, measured.clean)
        return replace(state, measured=measured, layer=0, moved=math.inf, closed_at=None)

    def _wants_table_layer(self, data: Observations, state: AdaptiveState) -> bool:
        """Whether this is a narrow table that is not simply low rank plus even noise."""
        short, long = sorted(data.shape)
        narrow = isinstance(data, DenseObservations) and 3 <= short <= min(MOST_COLUMNS, long / 2)
        # A rank far under the number of columns cannot swallow spikes.
        if not narrow or 10 * (state.asked or short) <= short:
            return False
        factors, measured = algebra.scaled(state.factors, state.gain), state.measured
        crowded = 4 * algebra.rank_of(factors) > short
        if state.closed_at is None:  # No need to grow on when it is plain that no gap will come.
            return crowded and state.stalled_at > 0.03 * algebra.rms(factors)
        if crowded:
            return measured.worst > 1e-3 * growth.weakest(factors) / math.sqrt(short * long)
        if measured.clean < 0.6:
            return False
        if state.weakest < 5 * growth.noise_edge(state.view, measured.typical):
            return True
        with torch.no_grad():
            return (
                factors.rows.shape[1]
                < self.initial(state.view, factors, measured, 1, False).rows.shape[1]
            )

    def _as_table(self, data: Observations, rank: int | None) -> Pair:
        assert isinstance(data, DenseObservations)
        if data.shape[0] >= data.shape[1]:
            return self.table(data.dense, data.observed, rank)
        return self.table(data.dense.T, data.observed.T, rank).swap()


def _evened(
    data: Observations, factors: Pair, clean: float, units: Pair | None = None
) -> tuple[Pair, Observations, Calibration]:
    """Gains that bring the lines of the residual to one size, the data under them, and its scales."""
    size = sample_size(clean) * (1 if units is None else 4)
    ratios = line_ratios(data, factors, size, clean, _UNEVEN)
    gain = algebra.reciprocal(ratios)
    if units is not None:
        # A line that is fitted well must not be magnified until it takes the fit over.
        gain = Pair(
            *(g.clamp_max(_UNEVEN * u.clamp_min(1)) for g, u in zip(gain, units, strict=True))
        )
    view = data.rescaled(gain)
    return gain, view, calibrate(view, algebra.scaled(factors, gain), clean)


def _remeasured(state: AdaptiveState) -> AdaptiveState:
    if state.idle >= _PATIENCE and state.closed_at is not None:
        return state
    factors = algebra.scaled(state.factors, state.gain)
    measured = calibrate(state.view, factors, state.measured.clean)
    typical, worst = state.best
    if measured.typical < 0.97 * typical or measured.worst < 0.97 * worst:
        best = (min(typical, measured.typical), min(worst, measured.worst))
        return replace(state, measured=measured, best=best, idle=0)
    return replace(state, measured=measured, idle=state.idle + 1)


def _has_settled(state: AdaptiveState, factors: Pair) -> bool:
    """Whether the last move was small beside the statistical error of the fit, or rounding."""
    if state.closed_at is None or state.idle < 1:
        return False
    error = state.measured.worst * math.sqrt(state.view.free_share(algebra.rank_of(factors)))
    rounding = 4 * torch.finfo(factors.rows.dtype).eps * algebra.rms(factors)
    return state.moved <= max(0.03 * error, rounding)
