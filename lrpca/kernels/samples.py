"""Samples of the matrix's entries and lines."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from lrpca.kernels.backends import is_cpu_no_grad, is_cpu_sample
from lrpca.kernels.cpu import samples as cpu
from lrpca.kernels.cpu.quantiles import line_quantiles
from lrpca.kernels.reference import dense as reference
from lrpca.kernels.reference.quantiles import filled_in, row_quantiles
from lrpca.kernels.spec import Pair


class Sample(NamedTuple):
    """Some observed entries. The matrices of a stack share the places, and have NaN at gaps."""

    rows: Tensor
    cols: Tensor
    values: Tensor

    @property
    def at(self) -> Pair:
        return Pair(self.rows, self.cols)

    def residual(self, factors: Pair) -> Tensor:
        if is_cpu_sample(self.values, factors):
            return cpu.residuals(self.values, self.at, factors)
        return self.values - reference.product_at(factors, self.rows, self.cols)

    def scaled(self, gain: Pair) -> "Sample":
        rows, cols, values = self
        if is_cpu_sample(values, gain):
            return Sample(rows, cols, cpu.scaled(values, self.at, gain))
        product = gain.rows.index_select(-1, rows) * gain.cols.index_select(-1, cols)
        # NaN times a gradient of zero would reach the gains.
        return Sample(rows, cols, (values.nan_to_num() * product).where(values == values, values))


def gather_entries(values: Tensor, at: Pair) -> Tensor:
    return cpu.pick(values, at) if is_cpu_no_grad(values) else values[at.rows, at.cols]


def gather_columns(values: Tensor, picked: Tensor) -> Tensor:
    """`values[:, picked].T`, contiguous."""
    if values.stride(0) == 1 or not is_cpu_no_grad(values):
        return values.T.index_select(0, picked).contiguous()
    return cpu.gather(values, picked)


def sampled_quantiles(
    stored: Tensor,
    picked: Tensor,
    gain: Pair,
    factors: Pair,
    levels: Sequence[Tensor | float],
    nonzero: bool,
) -> list[Tensor]:
    """`row_quantiles` of the residual at the `picked` columns, which `stored` has as rows."""
    if not is_cpu_no_grad(stored, *gain, *factors):
        lines = reference.sampled_residuals(stored, picked, gain, factors)
        return row_quantiles(lines, levels, nonzero)
    found, gaps = line_quantiles(stored, picked, gain, factors, levels, nonzero)
    return list(map(filled_in, found)) if gaps else found
