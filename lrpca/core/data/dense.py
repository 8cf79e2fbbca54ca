"""Observations held in a dense array, with NaN or a mask for what is missing."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from operator import itemgetter

import numpy as np
import torch
from torch import Tensor

from lrpca import kernels
from lrpca.core.algebra.sampling import scattered_entries, spread_indices
from lrpca.core.data.observations import SAMPLE_SIZE, Observations, typical_magnitude
from lrpca.core.data.offload import Offload
from lrpca.kernels import Influence, Matrix, Pair, Sums, outputs
from lrpca.kernels.reference import row_blocks, sampled_residuals
from lrpca.kernels.residuals import survey_lines
from lrpca.kernels.samples import (
    Sample,
    gather_columns,
    gather_entries,
    sampled_quantiles,
)
from lrpca.kernels.scalars import Scalar, beside
from lrpca.kernels.spec import LineSamples, Survey

# If the sample would take more random draws than this, the observed entries are listed instead.
_MOST_DRAWS = 1 << 22
# A line is constant if this many sampled entries agree, or all that it has, down to the fewest.
CONSTANT_SAMPLE, FEWEST_CONSTANT = 128, 6
# With a greater share of its lines constant, that is the matrix's pattern and no fault.
_MOST_CONSTANT = 0.8
# A value is common if it fills one in so many sampled entries, or one in so many of a line's.
_COMMON, _OF_A_LINE = 200, 3
# A sample of at most this share of the lines is kept, even when one of another size is taken.
_SMALL_SAMPLE = 0.1


class DenseObservations(Observations):
    """Wraps uint8, float32 or float64 `values` without copying or changing them.

    If they are on the host, a `helper` is a device that makes the passes.
    """

    _scaled_caches = (*Observations._scaled_caches, "dense")
    _count = 0
    """Of the entries, if it is known without reading `counts`."""

    def __init__(
        self,
        values: Tensor,
        mask: Tensor | None = None,
        unit: float | None = None,
        helper: torch.device | None = None,
    ):
        self.values, self.mask, self.helper = values, mask, helper
        self.shape = (values.shape[0], values.shape[1])
        dtype = torch.float64 if values.dtype == torch.float64 else torch.float32
        self.gain = Pair(*(values.new_ones(length, dtype=dtype) for length in self.shape))
        self.counts = self._count_observed()
        self.count = self._count or int(self.counts.rows.numpy(force=True).sum(dtype=np.float64))
        # Samples of lines as stored, by side and size. Rescaled views share them.
        self._gathered: dict[tuple[int, int], tuple[Tensor, Tensor]] = {}
        self.constant: Pair | None = None
        if self.count == 0:
            raise ValueError("every entry is missing; in a mask, True marks an observed entry")

        rows, cols, stored = self._draw_sample()
        self.repeats = self._repeats(fetched := stored.cpu())
        self.constant = self._constant_lines() if self.repeats else None
        if self.constant is not None:
            varying = ~(self.constant.rows[rows] | self.constant.cols[cols])
            rows, cols, stored = rows[varying], cols[varying], stored[varying]
            fetched = stored.cpu()
            self._gathered.clear()
        self.unit = unit or typical_magnitude(fetched) or self._largest_magnitude() or 1.0
        # Split between the two sides, the gain stays in range for the most extreme units.
        self.gain = self.filled(self.unit**-0.5)
        self._stored_sample = Sample(rows, cols, stored)
        self.nonzero_share = int(fetched.count_nonzero()) / max(len(fetched), 1)
        self.offload = None if helper is None else Offload(values, mask, helper)

    @property
    def backend(self) -> str:
        if self.offload is not None:
            return self.offload.backend(self.gain.rows)
        return kernels.backend_for(Matrix(self.values, self.mask, self.gain))

    def sweep(self, factors: Pair, influence: Influence, probes: Pair, features: Pair) -> Sums:
        if self.offload is not None:
            return self.offload.sweep(self.gain, factors, influence, probes, features)
        matrix = Matrix(self.values, self.mask, self.gain)
        return kernels.sweep(matrix, factors, influence, probes, features)

    @cached_property
    def dense(self) -> Tensor:
        """A scaled copy with zeros where entries are missing, for methods that need one."""
        scaled = self._stored() * self.gain.rows[:, None] * self.gain.cols
        return scaled if self.complete else scaled.nan_to_num_(0.0)

    @cached_property
    def observed(self) -> Tensor:
        """True where an entry is observed."""
        return ~self._stored().isnan()

    def side_residuals(self, factors: Pair, size: int, side: int) -> Tensor:
        return sampled_residuals(*self._sampled_side(factors, size, side))

    def quantiles(
        self,
        factors: Pair,
        size: int,
        side: int,
        levels: Sequence[Tensor | float],
        nonzero: bool = False,
    ) -> list[Tensor]:
        return sampled_quantiles(*self._sampled_side(factors, size, side), levels, nonzero)

    def survey(
        self, factors: Pair, size: int, levels: Sequence[Scalar], floor: Scalar, discount: Scalar
    ) -> Survey:
        found = None
        if self.constant is None:  # Those lines have no sample.
            stored, picked = map(Pair, self.crossing_lines(size, 0), self.crossing_lines(size, 1))
            lines = LineSamples(stored, picked, self.gain)
            found = survey_lines(lines, levels, self.sample, factors, floor, discount)
        return found or super().survey(factors, size, levels, floor, discount)

    def fitted_in_lines(self, factors: Pair, limit: Scalar, lines: Tensor, side: int) -> Tensor:
        values = self.scaled_lines(lines, side)
        return values.addmm_(factors[side][lines], factors[1 - side].T, alpha=-1).abs_() <= limit

    def restricted(self, keep: Pair) -> "DenseObservations":
        index = (keep.rows.nonzero(), keep.cols.nonzero().T)
        mask = None if self.mask is None else self.mask[index]
        return self.with_values(self.values[index], mask)

    def with_values(self, values: Tensor, mask: Tensor | None) -> "DenseObservations":
        """Another matrix, in the same unit and with the same helper."""
        return DenseObservations(values, mask, self.unit, self.helper)

    def stored_residual(self, factors: Pair) -> Tensor:
        return outputs.residual(self.values, self.mask, factors)

    @torch.no_grad()
    def scores(self, factors: Pair, noise: Pair) -> Tensor:
        return outputs.scores(self.values, self.mask, factors, noise)

    def outliers(self, factors: Pair, noise: Pair, cut: float) -> tuple[Tensor, Tensor]:
        return outputs.outliers(self.values, self.mask, factors, noise, cut)

    def as_matrix(self) -> Tensor:
        return self._stored()

    def original(self, matrix: Tensor) -> Tensor:
        """What a matrix of this shape stands for, in the caller's kind of number."""
        return matrix

    def release(self) -> None:
        if self.offload is not None:
            self.offload.release()

    def where_quickest(self, matrix: Tensor) -> Tensor:
        has_room = self.offload is not None and self.offload.has_room
        return matrix.to(self.helper, non_blocking=True) if has_room else matrix

    def per_entry(self, lines: Pair) -> Pair:
        return Pair(lines.rows[:, None], lines.cols)

    def _stored(self, pick: Callable[[Tensor], Tensor] = lambda whole: whole) -> Tensor:
        """What `pick` takes from the matrix, with NaN where it is missing."""
        values = pick(self.values).to(self.dtype)
        return values if self.mask is None else values.where(pick(self.mask), torch.nan)

    def whole_lines(self, lines: Tensor, side: int) -> Tensor:
        """Some rows (side 0) or columns (side 1) as stored, one a row."""
        return self._stored(lambda whole: gather_columns(whole if side else whole.T, lines))

    def scaled_lines(self, lines: Tensor, side: int) -> Tensor:
        """`whole_lines` as solvers see them."""
        stored = self.whole_lines(lines, side)
        return stored.mul_(self.gain[side][lines, None]).mul_(self.gain[1 - side])

    def _count_observed(self) -> Pair:
        m, n = self.shape
        # One quick sum shows that ordinary data has neither gaps nor infinities.
        if self.mask is None and (
            self.values.dtype == torch.uint8 or math.isfinite(self.values.detach().sum())
        ):
            self._count = m * n
            return Pair(self.gain.rows * n, self.gain.cols * m)
        matrix, ones = Matrix(self.values.detach(), self.mask, self.gain), self.filled(1.0, 1)

        def count_within(limit: float) -> Pair:
            influence = Influence(self.filled(limit), 0.0)
            sums = kernels.sweep(matrix, self.nothing, influence, self.nothing, ones).weight
            return Pair(sums.rows[:, 0], sums.cols[:, 0])

        counts = count_within(math.inf)
        if self.values.is_floating_point():
            finite = count_within(torch.finfo(self.dtype).max)
            if not (
                torch.equal(finite.rows, counts.rows) and torch.equal(finite.cols, counts.cols)
            ):
                raise ValueError("the input holds infinities; set them to NaN to mark them missing")
        return counts

    def _draw_sample(self) -> Sample:
        draws = math.ceil(SAMPLE_SIZE / self.share)
        if draws <= _MOST_DRAWS:
            rows, cols = (beside(self.values, at) for at in scattered_entries(*self.shape, draws))
        else:
            rows, cols = self.observed.nonzero()[:: max(1, self.count // SAMPLE_SIZE)].T
        values = self._stored(lambda whole: gather_entries(whole.detach(), Pair(rows, cols)))
        if self.complete:
            return Sample(rows, cols, values)
        present = ~values.isnan()
        return Sample(rows[present], cols[present], values[present])

    def _largest_magnitude(self) -> float:
        blocks = (
            self._stored(itemgetter(rows)).nan_to_num(0.0) for rows in row_blocks(self.values)
        )
        return max(block.abs().max().item() for block in blocks)

    def _repeats(self, sample: Tensor) -> bool:
        ordered = np.sort(sample.numpy(force=True))
        in_a_line = len(ordered) // min(self.shape)
        # The same entry may have been drawn two or three times.
        run = min(max(2, len(ordered) // _COMMON), max(4, in_a_line // _OF_A_LINE))
        return bool((ordered[run:] == ordered[:-run]).any())

    def _constant_lines(self) -> Pair | None:
        """Black borders, dead sensors and the like, which are left out of all samples.

        Any fit matches them perfectly, and that would pass for a fit of the clean entries.
        """
        sides = []
        for side in (0, 1):
            lines = self.crossing_lines(CONSTANT_SAMPLE, side)[0].T
            highest, lowest = (lines.detach().nan_to_num(gap) for gap in (-math.inf, math.inf))
            constant = (highest.amax(1) == lowest.amin(1)) & (
                (lines == lines).sum(1) >= FEWEST_CONSTANT
            )
            sides.append(constant & (constant.float().mean() <= _MOST_CONSTANT))
        return Pair(*sides) if any(side.any() for side in sides) else None

    def _sampled_side(
        self, factors: Pair, size: int, side: int
    ) -> tuple[Tensor, Tensor, Pair, Pair]:
        """The arguments of `sampled_residuals`, for the rows (side 0) or the columns (side 1)."""
        terms = (self.gain.swap(), factors.swap()) if side else (self.gain, factors)
        return *self.crossing_lines(size, side), *terms

    def crossing_lines(self, size: int, side: int) -> tuple[Tensor, Tensor]:
        """Lines of the other side, which hold about `size` entries of each of this side's."""
        size = min(math.ceil(size / self.share), self.shape[1 - side])
        if (found := self._gathered.get((side, size))) is None:
            for old in list(self._gathered):  # Free the large ones first.
                if old[0] == side and old[1] > _SMALL_SAMPLE * self.shape[1 - side]:
                    del self._gathered[old]
            picked = spread_indices(self.shape[1 - side], size).to(self.device, non_blocking=True)
            lines = self.whole_lines(picked, 1 - side)
            if (skip := self.constant) is not None:
                lines = lines.masked_fill(skip[side] | skip[1 - side][picked, None], torch.nan)
            found = self._gathered[side, size] = (lines, picked)
        return found
