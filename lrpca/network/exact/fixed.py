"""The exact layers at a given rank, with nothing to steer them. This is what `Unrolled` runs."""

from dataclasses import dataclass

from torch import Tensor, nn

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.observations import Observations
from lrpca.core.method import State
from lrpca.core.residuals.lines import line_ratios
from lrpca.kernels import Influence, Pair
from lrpca.kernels.scalars import Scalar
from lrpca.network.exact.layers import GrowthLayer
from lrpca.network.exact.state import stillness_after
from lrpca.network.exact.statistics import (
    UNEVEN,
    ResidualStats,
    measure,
    measure_smoothly,
    sample_size,
)
from lrpca.network.unfolded import UnfoldedNetwork


@dataclass(frozen=True)
class FixedRankState(State):
    gain: Pair
    """It brings the rows and columns of the data to one size."""
    view: Observations
    scaled: Pair
    """The data and the factors under that gain."""
    stats: ResidualStats
    stillness: Scalar
    """What the last layer saw."""
    moved: Scalar = None
    layer: int = 0


class FixedRank(UnfoldedNetwork[FixedRankState]):
    """L, R = initial(Y); then L, R = layer(L, R, σ) for each, with σ measured on Y − L Rᵀ."""

    takes_stacks = True
    initial: GrowthLayer

    def __init__(self, initial: GrowthLayer, layers: nn.ModuleList, tail: nn.Module | None) -> None:
        super().__init__()
        self.initial, self.layers, self.tail = initial, layers, tail

    def init(self, data: Observations, rank: int | None) -> FixedRankState:
        assert rank is not None, "`Unrolled` checks `needs_rank`"
        ratios = line_ratios(data, data.nothing, sample_size(1.0), 1.0, UNEVEN)
        # Powers of two do not follow each small change of Y, so they owe it no gradient.
        gain = Pair(*(side.log2().round().neg().exp2() for side in ratios))
        view = data.rescaled(gain)
        stats = _measured(view, view.nothing, 1.0)
        scaled = self.initial.first(view, stats, rank)
        return FixedRankState(algebra.unscaled(scaled, gain), gain, view, scaled, stats, 0.0)

    def starting(self, data: Observations, factors: Pair) -> FixedRankState:
        """In place of `init`, for data whose lines have noise of one size."""
        stats = _measured(data, factors, 1.0)
        return FixedRankState(factors, data.filled(1.0), data, factors, stats, 0.0)

    def step(self, data: Observations, state: FixedRankState) -> FixedRankState:
        gain, view, before = state.gain, state.view, state.scaled
        stats = _measured(view, before, state.stats.clean)
        stillness = 0.0 if state.moved is None else stillness_after(state.moved, stats.typical)
        after = self.layer_at(state.layer)(view, before, stats, stillness, (True, True))
        factors, moved = algebra.unscaled(after, gain), algebra.rough_distance(after, before)
        moved = moved if data.stacked else float(moved)
        return FixedRankState(factors, gain, view, after, stats, stillness, moved, state.layer + 1)

    def sparse(self, data: Observations, state: FixedRankState) -> Tensor:
        layer = self.layer_at(state.layer - 1) if state.layer else self.initial
        influence: Influence = layer.values(state.stats, state.stillness)[0]  # type: ignore[operator]
        gain = state.gain.rows[..., None] * state.gain.cols[..., None, :]
        return state.view.thresholded(state.scaled, influence) / gain


def _measured(data: Observations, factors: Pair, clean: Scalar) -> ResidualStats:
    return (measure_smoothly if data.stacked else measure)(data, factors, clean)
