"""The units in which a tile is fitted."""

from typing import NamedTuple

import torch
from torch import Tensor

from lrpca.network.covariance.algebra import TINY

# Anscombe's offset, under which the root of a Poisson count has the variance 1/4.
_ANSCOMBE, _ROOT_VARIANCE = 0.375, 0.25
# The deviation of a Gaussian over its mean absolute value.
_MEAN_TO_DEVIATION = 1.25


class Working(NamedTuple):
    """z = (y − centre) / noise; for counts, with the root of y in its place."""

    counts: bool
    centre: Tensor
    noise: Tensor

    @staticmethod
    def of(given: Tensor, expected: Tensor, trust: Tensor, counts: bool) -> "Working":
        if counts:
            given, expected = _root(given), _root(expected)
        sizes, count = (given - expected).abs_().mul_(trust), trust.sum() + TINY
        noise = _MEAN_TO_DEVIATION * sizes.sum() / count + TINY
        return Working(counts, (given * trust).sum() / count, noise)

    def of_cells(self, values: Tensor) -> Tensor:
        return ((_root(values) if self.counts else values) - self.centre).div_(self.noise)

    def restored(self, values: Tensor, variance: Tensor | None = None) -> Tensor:
        """The mean of a square has the `variance` of the root in it, and at least Poisson's."""
        values = self.centre.addcmul(values, self.noise)
        if not self.counts:
            return values
        added = self.noise.square() * (0 if variance is None else variance)
        squares = values.clamp_min_(0).square_().add_(added.clamp_min_(_ROOT_VARIANCE))
        return squares.sub_(_ANSCOMBE).clamp_min_(0)


def _root(counts: Tensor) -> Tensor:
    return torch.sqrt(counts.clamp_min(0) + _ANSCOMBE)
