"""Where a run stands. A stage is the stretch of layers between two revisions of the rank."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from lrpca.core.algebra import factors as algebra
from lrpca.core.copies import copy_as
from lrpca.core.data.observations import Observations
from lrpca.core.data.votes import every, mostly, some
from lrpca.core.method import State
from lrpca.kernels import Pair
from lrpca.kernels.scalars import Scalar, at_least, at_most, choose
from lrpca.network.exact.statistics import ResidualStats, equilibrated, measure
from lrpca.network.exact.subsample import Subsample

# A stage has stalled when a layer moves the fit by less than this share of the residual, or when
# the residual stops falling after this many layers.
STALLED, LONG_STAGE = 0.3, 10
# A search for components that found none is repeated once the residual is down to this share.
WORTH_ANOTHER_SEARCH = 0.25
# The residual is falling while a layer brings it under this share of its lowest so far.
FALLING = 0.97
# After this many layers on a plateau the thresholds are held, so that the fit can settle.
PATIENCE = 3
# Of the largest share of clean entries in this stage: one that is much the same, and one that
# shows the thresholds to have closed in on a part of them.
_AS_BROAD, NARROWED = 0.9, 0.6
# The fit has settled when it moves by this share of its statistical error, for each layer that it
# has been on a plateau; or by this many roundings of an entry.
SETTLED, ROUNDINGS = 0.02, 4
# With a smaller share of clean entries, the first samples were too small to be sure of them.
_SURE_SAMPLE = 0.7


class Stage(NamedTuple):
    """What stays the same until the rank is next revised."""

    rank_bound: int | None
    """The rank that the caller gave."""
    units: Pair
    """Gains that bring the rows and columns of the data to one size."""
    gain: Pair
    """Those that brought the rows and columns of the residual to one size, when it began."""
    data: Observations
    """The data under `gain`. The layers work on this."""
    weakest: Scalar = 0.0
    """The smallest singular value when it began."""
    rank_before: int = 0
    residual_before: Scalar = math.inf
    """The rank and the typical deviation just before it began."""
    grew: bool = True
    """Whether it began with new components. Only a stage that found none can be the last."""


class Trend(NamedTuple):
    """How the residual has gone in this stage."""

    broadest: ResidualStats
    """The last statistics before the share of clean entries fell by much."""
    lowest_typical: Scalar = math.inf
    lowest_worst: Scalar = math.inf
    plateau: Scalar = 0
    """The layers since either of those last fell."""

    def after(self, stats: ResidualStats) -> "Trend":
        broadest, typical, worst, plateau = self
        broadest = stats if some(stats.clean > _AS_BROAD * broadest.clean) else broadest
        broadest = broadest._replace(clean=at_least(stats.clean, self.broadest.clean))
        falls = (stats.typical < FALLING * typical) | (stats.worst < FALLING * worst)
        return Trend(
            broadest,
            choose(falls, at_most(stats.typical, typical), typical),
            choose(falls, at_most(stats.worst, worst), worst),
            choose(falls, 0, plateau + 1),
        )


@dataclass(frozen=True)
class AdaptiveState(State):
    stage: Stage
    scaled: Pair
    """The factors under the stage's gain."""
    stats: ResidualStats
    """Of the residual that the last layer saw."""
    trend: Trend
    layer: int = 0
    """The layers run since the rank last grew."""
    moved: Scalar = math.inf
    """The root mean square of the last layer's change."""
    size: Scalar = None
    """The root mean square of the product of `scaled`, if that is known."""
    finished: bool = False
    cut_short: bool = False
    """Whether it finished only because a second try had used up its layers."""
    measured: ResidualStats | None = None
    """Of the residual of `scaled`, if it has been measured already."""

    @staticmethod
    def at_zero(data: Observations, rank_bound: int | None) -> "AdaptiveState":
        gain, view, stats = equilibrated(data, data.nothing, 1.0)
        if mostly(stats.clean < _SURE_SAMPLE):
            gain, view, stats = equilibrated(data, data.nothing, stats.clean)
        stage = Stage(rank_bound, gain, gain, view)
        return AdaptiveState(data.nothing, stage, data.nothing, stats, Trend(stats))

    @staticmethod
    def beginning(stage: Stage, scaled: Pair, stats: ResidualStats) -> "AdaptiveState":
        stage = stage._replace(weakest=algebra.weakest(scaled))
        return AdaptiveState(
            algebra.unscaled(scaled, stage.gain), stage, scaled, stats, Trend(stats)
        )

    def but(self, **changes: Any) -> "AdaptiveState":
        return copy_as(AdaptiveState, self, **changes)

    def at(self, scaled: Pair, size: Scalar = None, **changes: Any) -> "AdaptiveState":
        """With other factors, which are given under the stage's gain."""
        factors = algebra.unscaled(scaled, self.stage.gain)
        return self.but(factors=factors, scaled=scaled, size=size, measured=None, **changes)

    def after_layer(self, scaled: Pair, size: Scalar, moved: Scalar) -> "AdaptiveState":
        return self.at(scaled, size, layer=self.layer + 1, moved=moved)

    def restarted(self, rank_bound: int | None) -> "AdaptiveState":
        """As the start of another solve, which knows of no earlier search for components."""
        stage = self.stage._replace(rank_bound=rank_bound, rank_before=0, residual_before=math.inf)
        return self.but(stage=stage)

    def remeasured(self) -> "AdaptiveState":
        """With the statistics of the present residual."""
        stage, trend = self.stage, self.trend
        if not stage.grew and every(trend.plateau >= PATIENCE):
            return self.but(trend=trend._replace(plateau=trend.plateau + 1))
        stats = self.measured or measure(stage.data, self.scaled, self.stats.clean, self.size)
        state = self.but(stats=stats, trend=trend.after(stats))
        if isinstance(stage.data, Subsample) and (
            state.has_stalled
            or state.has_narrowed
            or not stage.data.still_serves(self.stats, stats, algebra.rank_of(self.factors))
        ):
            stage, trend = stage._replace(data=stage.data.whole), state.trend._replace(plateau=0)
            return state.but(stage=stage, trend=trend, moved=math.inf)
        return state

    @property
    def stillness(self) -> Scalar:
        return stillness_after(self.moved, self.stats.typical)

    @property
    def has_stalled(self) -> Scalar:
        """Whether the layers can do little more at this rank, so that it is time to revise it."""
        on_plateau = (self.layer >= LONG_STAGE) & (self.trend.plateau > 0)
        return self.is_searchable & ((self.moved < STALLED * self.stats.typical) | on_plateau)

    @property
    def is_searchable(self) -> Scalar:
        """Whether another search for components could find what the last one did not."""
        stage = self.stage
        return stage.grew | (self.stats.typical < WORTH_ANOTHER_SEARCH * stage.residual_before)

    @property
    def has_narrowed(self) -> Scalar:
        """Whether the thresholds have closed in on a part of the entries that looked clean.

        Those may be the truly clean ones. But if the factors take few values, or are sparse, a rank
        that is too low also fits some of the entries perfectly.
        """
        return self.stats.clean < NARROWED * self.trend.broadest.clean

    @property
    def has_settled(self) -> Scalar:
        """Whether the rank is final, and the last move was small beside the error of the fit."""
        if self.stage.grew or not some(self.trend.plateau > 0):
            return False
        data = self.stage.data
        error = self.stats.worst * data.free_share(algebra.rank_of(self.scaled)) ** 0.5
        size = algebra.rms(self.scaled) if self.size is None else self.size
        rounding, plateau = ROUNDINGS * torch.finfo(data.dtype).eps * size, self.trend.plateau
        # Real data can drift for long along directions that change the residual by nothing.
        return (plateau > 0) & (self.moved <= at_least(SETTLED * plateau * error, rounding))


SolveExactly = Callable[[Observations, int | None, AdaptiveState | None], AdaptiveState]
"""Runs the exact layers with this bound on the rank, from a state or from nothing."""


def stillness_after(moved: Scalar, typical: Scalar) -> Scalar:
    """From 0 while the fit moves by as much as its residual, to 1 when it stands still."""
    return math.e ** (-moved / (STALLED * typical))
