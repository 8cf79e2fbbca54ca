"""The data as solvers see it: scaled so that a typical entry is 1, and reached through passes."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from lrpca.kernels import Influence, Pair, Sums, factors_cpu

SAMPLE_SIZE = 8192


class Sample(NamedTuple):
    """Some observed entries."""

    rows: Tensor
    cols: Tensor
    values: Tensor

    def residual(self, factors: Pair) -> Tensor:
        if factors_cpu.is_plain(*factors):
            return self.values - factors_cpu.products_at(*factors, self.rows, self.cols)
        return self.values - product_at(factors, self.rows, self.cols)


def product_at(factors: Pair, rows: Tensor, cols: Tensor) -> Tensor:
    """The entries `(rows[k], cols[k])` of `factors.rows @ factors.cols.T`."""
    products = factors.rows.index_select(0, rows) * factors.cols.index_select(0, cols)
    return products @ products.new_ones(products.shape[1])


class Observations(ABC):
    """An m × n matrix Y, of which some entries may be missing.

    Everything a solver gets from it is in units of `unit`, a robust typical magnitude, so no
    solver depends on the scale of its input. The driver scales the answer back.
    """

    shape: tuple[int, int]
    unit: float
    gain: Pair
    """Entry (i, j) as solvers see it is the stored one times `gain.rows[i] * gain.cols[j]`."""
    counts: Pair
    """How many entries of each row and of each column are observed."""
    count: int
    sample: Sample
    """About SAMPLE_SIZE observed entries, or all if there are no more."""

    @property
    def dtype(self) -> torch.dtype:
        return self.gain.rows.dtype

    @property
    def device(self) -> torch.device:
        return self.gain.rows.device

    @property
    def share(self) -> float:
        """The share of the entries that are observed."""
        return self.count / (self.shape[0] * self.shape[1])

    @property
    def complete(self) -> bool:
        return self.count == self.shape[0] * self.shape[1]

    def filled(self, value: float | Tensor, *width: int) -> Pair:
        """`value` for every row and column: vectors, or matrices of the given width."""
        like = self.gain.rows
        if not isinstance(value, Tensor):
            return Pair(*(like.new_full((length, *width), value) for length in self.shape))
        return Pair(*(like.new_ones(length, *width) * value for length in self.shape))

    @cached_property
    def nothing(self) -> Pair:
        """Factors, probes or features with no columns."""
        return Pair(*(self.gain.rows.new_empty(length, 0) for length in self.shape))

    def free_share(self, rank: int) -> float:
        """The degrees of freedom of a matrix of this rank, for each observed entry."""
        return rank * (sum(self.shape) - rank) / self.count

    @property
    @abstractmethod
    def backend(self) -> str: ...

    @abstractmethod
    def sweep(self, factors: Pair, influence: Influence, probes: Pair, features: Pair) -> Sums:
        """One pass over the residual; see `lrpca.kernels.sweep`."""

    @abstractmethod
    def line_residuals(self, factors: Pair, size: int, turn: int = 0) -> Pair:
        """Residuals of about `size` observed entries of every row, and of every column.

        One line a row, padded with NaN. Each `turn` is another sample.
        """

    @abstractmethod
    def fitted_in_lines(self, factors: Pair, limit: float, lines: Tensor, side: int) -> Tensor:
        """For some rows (side 0) or columns (side 1), one a row: where |residual| <= `limit`."""

    @abstractmethod
    def rescaled(self, gain: Pair) -> "Observations":
        """The same entries, with rows and columns multiplied further by `gain`."""

    @abstractmethod
    def restricted(self, keep: Pair) -> "Observations":
        """Only the rows and columns where `keep` is True, in the same unit."""

    @abstractmethod
    def stored_residual(self, factors: Pair) -> Tensor:
        """The stored entries less the product, with no gain applied; NaN where missing."""

    @abstractmethod
    def per_entry(self, lines: Pair) -> Pair:
        """A value for each row and one for each column, shaped to broadcast to the entries."""

    def _multiply_gain(self, gain: Pair) -> None:
        """For `rescaled`, on its copy."""
        self.gain = Pair(self.gain.rows * gain.rows, self.gain.cols * gain.cols)
        rows, cols, values = self.sample
        values = values * gain.rows.index_select(0, rows) * gain.cols.index_select(0, cols)
        self.sample = Sample(rows, cols, values)


def typical_magnitude(values: Tensor) -> float:
    """The median magnitude of the values that are not zero, or 0 if all are."""
    sizes = values.detach().abs()
    sizes = sizes if len(sizes) and sizes.amin() > 0 else sizes[sizes > 0]
    return sizes.median().item() if len(sizes) else 0.0
