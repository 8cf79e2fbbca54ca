"""The matrices as solvers see them: each scaled so that its typical entry is 1."""

from typing import NamedTuple

import torch
from torch import Tensor

from lrpca.core.algebra.sampling import spread_indices
from lrpca.core.batch import factors as algebra
from lrpca.core.data.constant_lines import STUCK_PAIRS
from lrpca.core.residuals.lines import HIGH, LOW
from lrpca.core.residuals.noise import LEAST_LEFT, discounted
from lrpca.kernels import Pair, batches
from lrpca.kernels.reference import batches as reference
from lrpca.kernels.reference.ratios import ratios_beyond_chance
from lrpca.kernels.spec import Matrices

# The entries that a typical magnitude is taken from.
_SAMPLE = 512
# A matrix is not plain with a greater share of zeros, or a line with a smaller share observed.
_MOST_ZEROS, _LEAST_OBSERVED = 0.02, 0.5


class Batch(NamedTuple):
    stored: Pair
    """The matrices, and a transposed copy, with NaN where missing."""
    counts: Pair
    """How many entries of each row and of each column are observed."""
    gain: Pair
    unit: Tensor

    @staticmethod
    def of(values: Tensor) -> "Batch":
        stored = Pair(values.contiguous(), values.mT.contiguous())
        seen = stored.rows.clone().eq_(stored.rows)
        counts, flat = Pair(seen.sum(2), seen.sum(1)), stored.rows.flatten(1)
        sample = flat[:, spread_indices(flat.shape[1], _SAMPLE).to(flat.device, non_blocking=True)]
        unit = sample.abs().nanmedian(1, keepdim=True).values
        return Batch(stored, counts, Pair(*(unit.rsqrt().expand_as(x) for x in counts)), unit)

    def are_plain(self) -> Tensor:
        """False for infinities, many zeros or gaps, and lines that repeat one value."""
        values = self.stored.rows
        zeros = values.clone().eq_(0).sum((1, 2))[:, None]
        flags = [zeros <= _MOST_ZEROS * self.count]
        flags.append(values.abs().nansum((1, 2))[:, None] < torch.inf)
        for lines, count in zip(self.stored, self.counts, strict=True):
            repeats = lines[:, :, 1:].clone().eq_(lines[:, :, :-1]).sum(2)
            flags.append(count >= _LEAST_OBSERVED * lines.shape[2])
            flags.append(repeats < STUCK_PAIRS * count * (count - 1) / lines.shape[2])
        return torch.cat(flags, 1).all(1, keepdim=True)

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored.rows.shape[1], self.stored.rows.shape[2]

    @property
    def count(self) -> Tensor:  # type: ignore[override]
        return self.counts.rows.sum(1, keepdim=True)

    @property
    def share(self) -> Tensor:
        return self.count / (self.shape[0] * self.shape[1])

    @property
    def nothing(self) -> Pair:
        return Pair(*(side.new_empty(*side.shape, 0) for side in self.counts))

    def free_share(self, ranks: Tensor) -> Tensor:
        return ranks * (sum(self.shape) - ranks) / self.count

    def rescaled(self, gain: Pair) -> "Batch":
        return self._replace(gain=Pair(*map(torch.mul, self.gain, gain)))

    def side(self, side: int) -> Matrices:
        """With the rows (side 0) or the columns (side 1) as its rows."""
        return Matrices(*(pair.swap() if side else pair for pair in (self.stored, self.gain)))

    def residual(self, factors: Pair) -> Tensor:
        """NaN where missing."""
        return reference.residual(self.side(0), factors)

    def quantiles(self, factors: Pair, side: int, level: Tensor, nonzero: bool = False) -> Tensor:
        """Of |residual| in each row (side 0) or column."""
        level, factors = level.expand_as(self.counts[side]), factors.swap() if side else factors
        return batches.row_quantiles(self.side(side), factors, level, nonzero)

    def noise(self, factors: Pair, ranks: Tensor) -> Tensor:
        """As `noise_of`."""
        free, ones = self.free_share(ranks), Pair(*map(torch.ones_like, self.counts))
        floor, discount = torch.zeros_like(free), discounted(free) * self.count
        deviation, clean, *_ = batches.peaks(self.side(0), factors, ones, floor, discount).split(
            1, 1
        )
        return deviation / (1 - free * self.count / clean.clamp_min(1)).clamp_min(LEAST_LEFT).sqrt()

    @torch.no_grad()
    def line_ratios(self, factors: Pair, clean: Tensor, least: float = 1.0) -> Pair:
        """As `lines.line_ratios`, from every entry."""
        data, ratios, levels = (
            self,
            list(map(torch.ones_like, self.counts)),
            (LOW * clean, HIGH * clean),
        )
        for side in (1, 0) if self.shape[0] >= self.shape[1] else (0, 1):
            gain = Pair(*(ratio.reciprocal() for ratio in ratios))
            view, fit = data.rescaled(gain), algebra.scaled(factors, gain)
            quantiles = [view.quantiles(fit, side, level, nonzero=True) for level in levels]
            ratios[side] = ratios_beyond_chance(quantiles, levels, self.counts[side], least)
        return Pair(*ratios)
