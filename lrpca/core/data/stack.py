"""Matrices of one shape, which a layer takes all at once."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from lrpca.core.algebra.sampling import scrambled
from lrpca.core.copies import copy_as
from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.embedding import Embedding, embedded
from lrpca.core.data.observations import SAMPLE_SIZE
from lrpca.core.data.votes import StackVotes
from lrpca.kernels import Pair
from lrpca.kernels.reference.quantiles import median
from lrpca.kernels.samples import Sample
from lrpca.kernels.scalars import Scalar, beside, on_host


class Stack(DenseObservations):
    """`values` are float32 or float64, of shape (B, m, n) and with NaN where missing.

    Vectors are (B, m), factors are (B, m, r), and single numbers such as `unit` are (B, 1). Nothing
    here reads a value on the host, so it can be traced, and never waits for a device.
    """

    stacked = True
    complete = False
    """Only the driver, which has looked, may say otherwise."""
    nonzero_share = 1.0
    sample_count: Scalar = None
    _sample: Sample | None
    least_share = 0.25
    """Samples of lines are sized for so few of their entries being observed."""

    def __init__(self, values: Tensor) -> None:
        self.values, self.mask = values.contiguous(), None
        self.helper = self.offload = self.constant = None
        self.shape = m, n = values.shape[1], values.shape[2]
        seen = (values == values).to(values.dtype)
        self.counts = Pair(seen.sum(2), seen.sum(1))
        self.count = self.counts.rows.sum(1, keepdim=True).clamp_min(1)
        self._gathered, self._sample = {}, None

        at = self._spread(m * n, SAMPLE_SIZE)
        stored = self.values.flatten(1)
        stored = stored if m * n <= SAMPLE_SIZE else stored.index_select(1, at)
        self._stored_sample = Sample(at // n, at % n, stored)
        self.sample_count = (stored == stored).sum(1, keepdim=True).clamp_min(1).to(values.dtype)
        sizes = stored.nan_to_num().abs()
        self.unit = median(sizes.where(sizes > 0, torch.nan)).nan_to_num(1.0)
        self.gain = Pair(*(torch.ones_like(side) * self.unit.rsqrt() for side in self.counts))

    # `torch.compile` cannot trace `cached_property`, which the others keep these with.
    @property
    def nothing(self) -> Pair:
        return Pair(*(side.new_empty(*side.shape, 0) for side in self.gain))

    @property
    def sample(self) -> Sample:
        self._sample = self._sample or self._stored_sample.scaled(self.gain)
        return self._sample

    @property
    def dense(self) -> Tensor:
        return self.residual(self.nothing)

    @property
    def observed(self) -> Tensor:
        return self.values == self.values

    @property
    def nonzero_sample(self) -> Sample:
        return self.sample

    def rescaled(self, gain: Pair) -> Self:
        product = Pair(self.gain.rows * gain.rows, self.gain.cols * gain.cols)
        return copy_as(type(self), self, gain=product, _sample=None)

    def random_probes(self, width: int, seed: int = 0) -> Tensor:
        draws = scrambled(self.shape[1] * width, seed, self.device).to(self.dtype) - 0.5
        return torch.ones_like(self.gain.cols)[..., None] * draws.view(-1, width)

    def crossing_lines(self, size: int, side: int) -> tuple[Tensor, Tensor]:
        length = self.shape[1 - side]
        size = min(math.ceil(size / self.least_share), length)
        if (side, size) not in self._gathered:
            with torch.enable_grad():  # The first to ask may want none, and a later one may.
                picked, lines = self._spread(length, size), self.values if side else self.values.mT
                lines = lines if size == length else lines.index_select(1, picked)
                self._gathered[side, size] = lines.contiguous(), picked
        return self._gathered[side, size]

    def fitted_in_lines(self, factors: Pair, limit: Scalar, lines: Tensor, side: int) -> Tensor:
        """`lines` are numbered through all the matrices."""
        owners, own = lines // self.shape[side], lines % self.shape[side]
        values = (self.values.mT if side else self.values)[owners, own]
        values = values * self.gain[side][owners, own, None] * self.gain[1 - side][owners]
        fitted = factors[1 - side][owners] @ factors[side][owners, own, :, None]
        return (values - fitted[..., 0]).abs_() <= beside(values, limit)[owners]

    def with_numbers_on_host(self) -> "Stack":
        """For the driver, which steers by them. This is one wait."""
        count, sampled, unit = on_host(self.count, self.sample_count, self.unit)
        share = count.min().item() / math.prod(self.shape)
        known = {"complete": share == 1, "least_share": share, "votes": StackVotes(len(count))}
        return copy_as(Stack, self, count=count, sample_count=sampled, unit=unit, **known)

    def taken(self, pick: Callable[[Any], Any]) -> "Stack":
        """Those of its matrices that `pick` takes from each tensor."""
        sample, own = (
            self._stored_sample,
            ("values", "counts", "count", "sample_count", "unit", "gain"),
        )
        other = copy_as(Stack, self, **{name: pick(getattr(self, name)) for name in own})
        other._stored_sample = sample._replace(values=pick(sample.values))
        other._gathered = {key: (pick(x), picked) for key, (x, picked) in self._gathered.items()}
        other._sample = None
        return other

    def _spread(self, length: int, size: int) -> Tensor:
        """As `spread_indices`."""
        if size >= length:
            return torch.arange(length, device=self.values.device)
        edges = torch.arange(size + 1, device=self.values.device) * length // size
        return edges[:-1] + (scrambled(size, 0, edges.device) * edges.diff()).long()


class ComplexStack(Stack, Embedding):
    pass


def stack_of(values: Tensor) -> Stack:
    """Complex matrices are held as their real embeddings."""
    if not values.is_complex():
        return Stack(values)
    matrices, phase = embedded(values, values.isnan())
    stack = ComplexStack(matrices)
    stack.phase = phase
    return stack
