"""Samples of the matrix's entries and lines, in plain torch or else by the CPU's kernels."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from lrpca.kernels import quantiles_cpu, reference, samples_cpu
from lrpca.kernels.plain import is_plain
from lrpca.kernels.quantiles import filled_in, row_quantiles
from lrpca.kernels.spec import Pair


class Sample(NamedTuple):
    """Some observed entries."""

    rows: Tensor
    cols: Tensor
    values: Tensor

    @property
    def at(self) -> Pair:
        return Pair(self.rows, self.cols)

    def is_plain_with(self, terms: Pair) -> bool:
        values = self.values
        return is_plain(values, *terms) and values.dtype is terms.rows.dtype is terms.cols.dtype

    def residual(self, factors: Pair) -> Tensor:
        if self.is_plain_with(factors):
            return samples_cpu.residuals(self.values, self.at, factors)
        return self.values - reference.product_at(factors, self.rows, self.cols)

    def scaled(self, gain: Pair) -> "Sample":
        rows, cols, values = self
        if self.is_plain_with(gain):
            return Sample(rows, cols, samples_cpu.scaled(values, self.at, gain))
        return Sample(rows, cols, values * gain.rows.take(rows) * gain.cols.take(cols))


class LineSamples(NamedTuple):
    """For each side, the lines of the other that were `picked`, as the rows of `stored`."""

    stored: Pair
    picked: Pair
    gain: Pair


def gather_entries(values: Tensor, at: Pair) -> Tensor:
    return samples_cpu.pick(values, at) if is_plain(values) else values[at.rows, at.cols]


def gather_columns(values: Tensor, picked: Tensor) -> Tensor:
    """`values[:, picked].T`, contiguous."""
    if values.stride(0) == 1 or not is_plain(values):
        return values.T.index_select(0, picked).contiguous()
    return samples_cpu.gather(values, picked)


def sampled_quantiles(
    stored: Tensor,
    picked: Tensor,
    gain: Pair,
    factors: Pair,
    levels: Sequence[Tensor | float],
    nonzero: bool,
) -> list[Tensor]:
    """`row_quantiles` of the residual at the `picked` columns, which `stored` has as rows."""
    if not is_plain(stored, *gain, *factors):
        lines = reference.sampled_residuals(stored, picked, gain, factors)
        return row_quantiles(lines, levels, nonzero)
    found, gaps = quantiles_cpu.line_quantiles(stored, picked, gain, factors, levels, nonzero)
    return list(map(filled_in, found)) if gaps else found
