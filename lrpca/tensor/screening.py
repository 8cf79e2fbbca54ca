"""The covariance layers, on one unfolding: a first verdict on each cell."""

from torch import Tensor

from lrpca.network.covariance import CovarianceNetwork
from lrpca.network.covariance.algebra import inverse
from lrpca.network.covariance.evidence import Given
from lrpca.network.covariance.layers import Belief
from lrpca.network.covariance.loop import lags_in_use
from lrpca.network.covariance.tiles import Band, band_of
from lrpca.network.covariance.units import Units, as_columns
from lrpca.tensor.modes import fold, some_fibres, unfold

# The rounds that follow finish the work, so the layers stop before their tail, or as soon as one
# changes its verdict on under this share of the cells.
_SETTLED = 0.005
# A shorter fibre has too few sound cells to outvote its faults.
_SHORTEST = 8
# Fibres that an axis is tried on; and the ridge on their correlations.
_FIBRES, _RIDGE = 1024, 0.01
# In a column's mean deviations: how far out a cell counts in that trial.
_FARTHEST = 4.0
# With a larger share of gaps, they would decide that trial.
_MOST_GAPS = 0.15


def screen(network: CovarianceNetwork, values: Tensor, shown: Tensor) -> Band:
    """`values` has NaN at its gaps. A cell where `shown` is 0 gets a scale, but has no say."""
    axis = _most_telling_axis(values)
    # A column takes its unit from its own cells, so it must not be the short side.
    turned = values.shape[axis] ** 2 > values.numel()
    columns, shown = (
        as_columns(unfold(x, axis).T if turned else unfold(x, axis)) for x in (values, shown)
    )
    units = Units.of(columns)
    cells = units.cells(columns)
    belief = network.initial(Given.of(cells._replace(observed=cells.observed * shown), units))
    belief = belief.with_lags(lags_in_use(belief.periodograms()))
    for index, layer in enumerate(network.layers):
        before, belief = belief, layer(belief)
        if index and _changed_verdicts(belief, before) < _SETTLED * cells.observed.sum():
            break
    return Band(*(fold(x.T if turned else x, axis, values.shape) for (x,) in band_of(belief)))


def _changed_verdicts(after: Belief, before: Belief) -> Tensor:
    return ((after.trust < 0.5) != (before.trust < 0.5)).count_nonzero()


def _most_telling_axis(values: Tensor) -> int:
    """The one along which a cell is best predicted by the rest of its fibre, or the longest."""
    if values.isnan().sum() > _MOST_GAPS * values.numel():
        return values.shape.index(max(values.shape))
    axes = [axis for axis, n in enumerate(values.shape) if n >= min(_SHORTEST, max(values.shape))]
    return min(axes, key=lambda axis: _unexplained(some_fibres(values, axis, _FIBRES)))


def _unexplained(fibres: Tensor) -> float:
    """The mean error of a regression of each column on the others, by cross-validation."""
    centred = (fibres - fibres.nanmedian(0).values).nan_to_num()
    sizes = centred.abs().mean(0)
    bounded = (centred / sizes).nan_to_num().clamp(-_FARTHEST, _FARTHEST)
    scatter = bounded.T @ bounded
    scatter.diagonal().add_(_RIDGE * len(bounded))
    precision = inverse(scatter)
    gradient = bounded @ precision
    freedom = 1 - (gradient * bounded).sum(1, keepdim=True)
    left_out = gradient / (freedom * precision.diagonal() + gradient.square())
    return (left_out * sizes)[fibres == fibres].abs().nanmean().item()
