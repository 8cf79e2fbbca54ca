"""A tensor of any size with no exact rank, in tiles that the rounds can hold."""

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from lrpca.network.covariance import CovarianceNetwork
from lrpca.network.covariance.tiles import WHOLE, Band, equal_parts
from lrpca.network.covariance.units import FARTHEST, Units
from lrpca.tensor.modes import lengthwise, some_fibres
from lrpca.tensor.rounds import predict_tile

# A tile holds and inverts a full covariance for each axis.
_LONGEST_SIDE = 512
# The cells that stand for a slice, at a glance and for its unit; and those for the tensor.
_GLANCE, _SLICE_CELLS, _CELLS = 32, 512, 4096
# In logarithms of spreads, between the 10% and the 90% slice. Those of one unit seldom differ so.
_UNEVEN = 4.0
# Between the upper quantiles of counts. Pictures have less, and noise that is nearly even.
_SKEWED = 1.8
# The share of whole numbers, none negative, in counts. The rest may be faults.
_MOSTLY = 0.8
# The deviation of the error from rounding to whole numbers.
_ROUNDING = 12**-0.5


class Predictor:
    """Brings a tensor to a size near 1, and predicts it a tile at a time."""

    @torch.inference_mode()
    def __init__(self, network: CovarianceNetwork, values: Tensor) -> None:
        self._network, self._values = network, values
        sample = some_fibres(values.reshape(-1, 1), 1, _CELLS)
        sample = sample[sample == sample] if (sample == sample).any() else values[values == values]
        self._whole_numbers = bool((sample == sample.round()).float().mean() > _MOSTLY)
        overall = Units.of(sample[None])
        own = _own_units(values)
        self.counts = own is None and self._whole_numbers and _is_skewed(sample)
        if self.counts:
            self._centre, self._spread = values.new_zeros(()), values.new_ones(())
        else:
            self._centre, spread = own or (overall.centre[0, 0], overall.spread[0, 0])
            self._spread = spread.where(spread > 0, self._centre.abs() + (self._centre == 0))
        self.tiles = sorted(_tiles(values.shape), key=lambda tile: _emptiness(values[tile]))
        """The fullest comes first, to stand for the rest."""
        self._hidden_squares, self._hidden_count = 0.0, 0

    @torch.inference_mode()  # A small tensor takes a seventh less time than with no_grad.
    def predict(self, tile: tuple[slice, ...]) -> Band:
        """In the input's units. A tile with no cell gets the centre."""
        centre, spread = (x.expand_as(self._values)[tile] for x in (self._centre, self._spread))
        values = ((self._values[tile] - centre) / spread).clamp_(-FARTHEST, FARTHEST).float()
        if values.isnan().all():
            return Band(centre, spread)
        # Products are quickest with the longest axis last.
        order = sorted(range(values.ndim), key=lambda axis: values.shape[axis])
        back = [order.index(axis) for axis in range(values.ndim)]
        found = predict_tile(self._network, values.permute(order).contiguous(), self.counts)
        expected, scale, errors = (part.permute(back) * spread for part in found)
        errors = errors[errors == errors].double()
        self._hidden_squares += errors.square().sum().item()
        self._hidden_count += len(errors)
        expected += centre
        # Roundings are never outliers.
        least = 4 * torch.finfo(expected.dtype).eps * expected.abs()
        least.add_(spread, alpha=4 * torch.finfo(values.dtype).eps)
        return Band(expected, scale.maximum(least).clamp_min_(_ROUNDING * self._whole_numbers))

    @property
    def hidden_noise(self) -> float:
        """The root mean square error at the cells that were hidden so far."""
        return math.sqrt(self._hidden_squares / max(self._hidden_count, 1))


def _own_units(values: Tensor) -> tuple[Tensor, Tensor] | None:
    """A centre and a spread for each slice, if those along some axis are plainly unlike variables.

    That is so if their spreads differ widely, or their centres lie that many spreads apart.
    """
    share = (values == values).sum().item() / values.numel()

    def units(axis: int, cells: int) -> Units:
        return Units.of(some_fibres(values, axis, math.ceil(cells / share)).T)

    unevenness = [_unevenness(units(axis, _GLANCE)) for axis in range(values.ndim)]
    if max(unevenness) <= _UNEVEN:
        return None
    axis = unevenness.index(max(unevenness))
    centre, spread, *_ = units(axis, _SLICE_CELLS)
    spread = spread.where(spread > 0, spread[spread > 0].median())
    return lengthwise(centre, axis, values.ndim), lengthwise(spread, axis, values.ndim)


def _unevenness(units: Units) -> float:
    if (varying := units.spread > 0).sum() < 2:
        return 0.0
    (low, high), (first, last) = (_nearly_all(x[varying]) for x in (units.spread, units.centre))
    return (torch.maximum(high, last - first) / low).log().item()


def _nearly_all(values: Tensor) -> tuple[Tensor, Tensor]:
    return values.quantile(0.1, interpolation="lower"), values.quantile(0.9, interpolation="higher")


def _is_skewed(sample: Tensor) -> bool:
    """Whether the values start at zero or above, and trail off far upwards."""
    low, middle, high, top = sample.quantile(sample.new_tensor([0.1, 0.5, 0.8, 0.98]))
    return bool(low >= 0 and top > _SKEWED * high and high >= _SKEWED * (middle - low))


def _emptiness(tile: Tensor) -> float:
    return 1 - tile.nan_to_num().count_nonzero().item() / tile.numel()


def _tiles(shape: Sequence[int]) -> Iterator[tuple[slice, ...]]:
    """Equal boxes that cover the tensor. The longest side is cut until they are small enough."""
    parts = [1] * len(shape)
    while True:
        sides = [math.ceil(length / count) for length, count in zip(shape, parts, strict=True)]
        if math.prod(sides) <= WHOLE and max(sides) <= _LONGEST_SIDE:
            break
        parts[sides.index(max(sides))] += 1
    return itertools.product(*map(equal_parts, shape, parts))
