"""Revising the rank: dropping components that fit no pattern, and adding those that stand out."""

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.observations import Observations
from lrpca.kernels import Pair
from lrpca.kernels.scalars import Scalar, on_host
from lrpca.network.exact.components import most_rank, noise_edge, pruned
from lrpca.network.exact.layers import GrowthLayer
from lrpca.network.exact.patches import without_patches
from lrpca.network.exact.state import AdaptiveState, Stage
from lrpca.network.exact.statistics import equilibrated, measure
from lrpca.network.exact.subsample import subsampled

# A component that outliers suggested shrinks once they are recognised. It is dropped at this share
# of the weakest one that its stage began with.
VANISHED = 0.02
# At a revision, components under this share of the largest that noise would give are dropped.
UNDER_NOISE = 0.5
# A stage was of use if it kept a new component, or brought the residual down to this share.
OF_USE = 0.5


def first_components(grow: GrowthLayer, data: Observations, zero: AdaptiveState) -> AdaptiveState:
    bound = zero.stage.rank_bound
    view = subsampled(zero.stage.data, bound)
    factors = grow(view, data.nothing, zero.stats, most_rank(data, bound), bound is not None)
    first = algebra.Change(factors)
    size, weakest = on_host(first.size, first.weakest)
    return zero.at(factors, size, stage=zero.stage._replace(data=view, weakest=weakest))


def revised(grow: GrowthLayer, data: Observations, state: AdaptiveState) -> AdaptiveState:
    """The next stage: equilibrate the residual afresh, drop idle components, and add new ones."""
    last, bound = state.stage, state.stage.rank_bound
    gain, view, stats = equilibrated(data, state.factors, state.stats.clean, last.units)
    whole = algebra.scaled(state.factors, gain)
    least = UNDER_NOISE * noise_edge(view, stats.typical)
    factors = _above(least, data, without_patches(whole))
    rank = algebra.rank_of(factors)
    room = most_rank(data, bound) - rank
    # If what was added last time has been dropped again, it would only be found again.
    in_vain = data.votes.agree(
        (rank <= last.rank_before) & (stats.typical > OF_USE * last.residual_before)
    )
    if in_vain and bound is not None:
        factors = _above(least, data, whole)  # The caller has room for it.
    elif room > 0 and not in_vain:
        factors = grow(view, factors, stats, room, bound is not None)
    grew = not in_vain and algebra.rank_of(factors) > rank
    stage = Stage(
        bound, last.units, gain, view, rank_before=rank, residual_before=stats.typical, grew=grew
    )
    if grew:
        return AdaptiveState.beginning(stage, factors, measure(view, factors, stats.clean))
    return AdaptiveState.beginning(stage, factors, stats).but(layer=state.layer, moved=state.moved)


def _above(least: Scalar, data: Observations, factors: Pair) -> Pair:
    """Its components that are larger than `least`. A matrix with any other leaves its stack."""
    if not data.stacked:
        return pruned(factors, least)
    data.votes.singles_out(algebra.weakest(factors) <= least)
    return factors


def grown_before_narrowing(
    grow: GrowthLayer, data: Observations, state: AdaptiveState
) -> AdaptiveState:
    """Look for components once more, among the entries that are about to be taken for outliers."""
    stage, factors, broadest = state.stage, state.scaled, state.trend.broadest
    rank = algebra.rank_of(factors)
    room = most_rank(data, stage.rank_bound) - rank
    if room > 0 and rank > stage.rank_before:
        factors = grow(stage.data, factors, broadest, room, stage.rank_bound is not None)
    if algebra.rank_of(factors) <= rank:
        return state.but(trend=state.trend._replace(broadest=state.stats))
    stage = stage._replace(rank_before=rank, residual_before=broadest.typical, grew=True)
    return AdaptiveState.beginning(stage, factors, measure(stage.data, factors, broadest.clean))


def without_false_components(factors: Pair, weakest: Scalar, state: AdaptiveState) -> Pair:
    """What a layer made of `state`, less the components that only outliers had suggested."""
    least, votes = VANISHED * state.stage.weakest, state.stage.data.votes
    if algebra.rank_of(factors) > 1 and votes.singles_out(votes.agree(weakest < least)):
        factors = pruned(factors, least)
    if state.layer == 1 and algebra.rank_of(factors) != state.stage.rank_bound:
        factors = without_patches(factors)  # They are plainer now than when they were added.
    return factors
