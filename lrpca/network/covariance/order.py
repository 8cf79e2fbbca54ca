"""How alike the neighbours along an axis are: time, pixels, wavelengths, or a season apart.

Everything here works along the last axis of a tensor (batch, lines, length).
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from lrpca.kernels import Pair
from lrpca.network.covariance.algebra import TINY, identity

# Each costs two passes in every product. Three allow for a neighbour and two seasons.
_MOST_FILTERS = 3
# A block of rows is placed with a margin as long as the lags, so they need a bound.
LONGEST_LAG = 512
# A lag must fit into the axis this often, or few pairs are left to measure it by.
_LEAST_CYCLES = 4
# A weaker correlation predicts under 1% of the variance, which is not worth a pass.
_WEAKEST = 0.08
# At 1 the precision would be singular.
_STRONGEST = 0.98
# A smooth series is alike at every short lag, and the shortest explains the others. So the first
# lag is taken that has this share of the strongest correlation.
_NEARLY_BEST = 0.9
# In standard errors of a correlation. Many lags are tried, so chance reaches far.
_SURE = 4.5


class Lag(NamedTuple):
    """uₜ = xₜ − φ xₜ₋ₗ. Both are (batch, 1, 1), and φ is zero for a matrix with no such lag."""

    steps: Tensor | int
    """l. A number serves the whole batch, and is quicker to shift by."""
    phi: Tensor


class Periodogram(NamedTuple):
    """What the lags of an axis are found from."""

    power: Tensor
    chance: Tensor
    """The correlation that chance alone could reach."""
    longest: int

    @staticmethod
    def of(values: Tensor, decorrelated: Tensor) -> "Periodogram":
        """`decorrelated` is `values` times the precision of the other axis."""
        lines, length = values.shape[-2:]
        longest = min(LONGEST_LAG, length // _LEAST_CYCLES)
        if length <= lines:  # The products of all pairs of places have the same power.
            gram = decorrelated = values.mT @ decorrelated
            values = identity(length, gram)
        else:
            gram = values.detach() @ decorrelated.detach().mT
        size = max(2, 1 << math.ceil(math.log2(length + longest)))
        first = torch.fft.rfft(values, size)
        second = first if decorrelated is values else torch.fft.rfft(decorrelated, size)
        power = (first.conj() * second).sum(-2, keepdim=True).real.double().relu()
        # The lines amount to so many unrelated series.
        gram = gram.detach() / gram.detach().diagonal(0, -2, -1).sum(-1)[:, None, None]
        unrelated = (gram * gram.mT).sum((-2, -1), keepdim=True).reciprocal().nan_to_num(1.0)
        chance = _SURE * (length * unrelated.clamp_min(1)).rsqrt()
        return Periodogram(power, chance.clamp_min(_WEAKEST).double(), longest)

    def lags(self) -> Iterator[Lag]:
        """`_MOST_FILTERS` of them, each found in what those before it leave unexplained."""
        power = self.power
        for left in reversed(range(_MOST_FILTERS if self.longest else 0)):
            yield (lag := self._strongest(power))
            if left:
                angles = torch.linspace(
                    0, math.pi, power.shape[-1], dtype=power.dtype, device=power.device
                )
                power = power * (1 + lag.phi * (lag.phi - 2 * (angles * lag.steps).cos()))

    def _strongest(self, power: Tensor) -> Lag:
        covariance = torch.fft.irfft(power)
        correlation = covariance[..., 1 : self.longest + 1] / (covariance[..., :1] + TINY**2)
        sizes = correlation.detach().abs()
        place = (sizes >= _NEARLY_BEST * sizes.amax(-1, keepdim=True)).int().argmax(-1, True)
        phi = correlation.gather(-1, place).clamp(-_STRONGEST, _STRONGEST)
        return Lag(place + 1, phi * (phi.abs() > self.chance))


class Filter(NamedTuple):
    """A `Lag` on lines of one length: uₜ = ownₜ xₜ + pastₜ xₜ₋ₗ."""

    lag: Lag
    own: Tensor
    past: Tensor


class Order(NamedTuple):
    """An autoregression, as a chain of filters.

    With A for the chain, its precision is AᵀA, scaled to a diagonal of about 1. With no filter, or
    with every φ zero, that is the identity, and the order of the lines plays no part.
    """

    filters: tuple[Filter, ...]
    diagonal: Tensor
    """Of the precision."""
    strength: Tensor
    """The logarithm of how many times the neighbours narrow a value down."""
    present: Tensor
    """1 for a matrix that has an order, and 0 for one that has none."""

    @staticmethod
    def of(lags: Iterable[Lag], like: Tensor) -> "Order":
        """For the last axis of `like`."""
        strength = like.new_zeros(len(like), 1, 1)
        if not (lags := [Lag(steps, phi.to(like.dtype)) for steps, phi in lags]):
            return Order((), strength + 1, strength, strength)
        filters, places = [], torch.arange(like.shape[-1], device=like.device)
        for lag in lags:
            square, has_past = lag.phi.square(), places >= lag.steps
            gain, left = (1 + square).rsqrt(), 1 - square
            # The first have no past to go by.
            own = gain.where(has_past, gain * left.sqrt())
            filters.append(Filter(lag, own, -gain * lag.phi * has_past))
            strength = strength - left.log() / 2
        return Order(tuple(filters), _diagonal(filters), strength, (lags[0].phi != 0).to(like))

    @property
    def lags(self) -> list[Lag]:
        return [each.lag for each in self.filters]

    def precision_times(self, values: Tensor) -> Tensor:
        for lag, own, past in self.filters:
            values = (own * values).addcmul(past, _rolled(values, lag.steps))
        for lag, own, past in self.filters[::-1]:
            values = _rolled(past * values, -lag.steps).addcmul(own, values)
        return values


def all_lags(periodograms: Pair[Periodogram]) -> Pair[list[Lag]]:
    """Those with a φ of zero too, so that no value has to be read."""
    return Pair(*(list(each.lags()) for each in periodograms))


def _diagonal(filters: list[Filter]) -> Tensor:
    """Σₛ Aₛₜ². Each filter doubles the bands of A, and bands[k, t] lies offsets[k] below t."""
    bands = torch.ones_like(filters[0].own)
    offsets = torch.zeros_like(filters[0].lag.phi, dtype=torch.long)
    for lag, own, past in filters[::-1]:
        bands = torch.cat([own * bands, _rolled(past * bands, -lag.steps)], -2)
        offsets = torch.cat([offsets, offsets + lag.steps], -2)
    return ((offsets == offsets.mT).to(bands).bmm(bands) * bands).sum(-2, keepdim=True)


def _rolled(values: Tensor, steps: Tensor | int) -> Tensor:
    if isinstance(steps, int):
        return values.roll(steps, -1)
    length = values.shape[-1]
    places = (torch.arange(length, device=values.device) - steps) % length
    return values.gather(-1, places.expand_as(values))
