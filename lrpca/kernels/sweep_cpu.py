"""The fused pass for the CPU: each entry is read once, and nothing of size m × n is written.

A thread takes a rectangle of the matrix and walks it in panels of columns, whose terms stay in the
second-level cache, and each panel in bands of rows.
"""

import numpy as np
import torch
from torch import Tensor

from lrpca.kernels import native
from lrpca.kernels.band import Band, Side, Task
from lrpca.kernels.band_strips import StripBand
from lrpca.kernels.band_unrolled import UnrolledBand, Widths
from lrpca.kernels.simd import Code, Value, View
from lrpca.kernels.spec import Influence, Matrix, Pair, Sums
from lrpca.kernels.threads import count_parts

# Lengths are padded to this, a whole number of spans and of bands on any processor.
_PADDING = 48
# A span of several tiles would overhang a matrix that is narrower.
_NARROW = 240
# A smaller matrix is not worth a compilation for its own rank.
_LEAST_UNROLLED = 1 << 23


@native.Kernel
def _sweep(
    code: Code,
    part: Value,
    values: View,
    mask: View | None,
    smooth: bool,
    softness: Value,
    wide: bool,
    widths: Widths | None,
    by_rows: Value,
    share: Value,
    row_out: View,
    col_out: View,
    *terms: View,
) -> None:
    if widths is not None:
        known = zip(terms[4:], map(code.word, (widths.rank, *widths)), strict=True)
        terms = (*terms[:4], *(term._replace(width=width) for term, width in known))
    row_part, col_part = part * by_rows, part - part * by_rows
    top, first = row_part * share, col_part * share
    bottom = (top + share).at_most(values.height).where(by_rows > 0, values.height)
    last = values.width.where(by_rows > 0, (first + share).at_most(values.width))
    sides = Side(*terms[::2]), Side(*terms[1::2])
    task = Task(values, mask, *sides, bottom - top, last - first, smooth, softness)
    band: Band = StripBand(code, task, wide) if widths is None else UnrolledBand(code, task, widths)
    lanes, height = band.lanes, band.height
    row_sums, col_sums = row_out.at(col_part * band.row_sums), col_out.at(row_part * band.col_sums)

    for left in code.range(last, first, band.panel_width):
        blocks = band.whole_spans(((last - left).at_most(band.panel_width) + (lanes - 1)) // lanes)
        for b in code.range(blocks):
            block = band.panel + b * band.block
            task.cols.pack(left + b * lanes, lanes, block, smooth)
            for k in code.range(band.col_sums):
                block[(task.cols.packed + k) * lanes] = code.constant(0, band.real, lanes)

        for i in code.range(bottom, top, height):
            band.record = band.records + (i - top) // height * band.record_step
            own_sums = band.record + task.rows.packed * height
            with code.when(left.equals(first)):
                task.rows.pack(i, height, band.record, smooth)
                for k in code.range(band.row_sums):
                    own_sums[k * height] = code.constant(0, band.real, height)
            band.seek(i, left, blocks)
            band.run(blocks)
            with code.when(left + band.panel_width >= last):
                for k in code.range(band.row_sums):
                    row_sums[k * row_out.down + i] = (own_sums + k * height).load(height)

        for b in code.range(blocks):
            for k in code.range(band.col_sums):
                total = band.across(band.panel + b * band.block, task.cols.packed + k)
                col_sums[k * col_out.down + left + b * lanes] = total


def sweep(
    matrix: Matrix, factors: Pair, influence: Influence, probes: Pair, features: Pair
) -> Sums:
    """As `reference.sweep`, for C-contiguous values and mask."""
    terms = (*matrix.gain, *influence.threshold, *factors, *probes, *features)
    (m, n), widths = matrix.values.shape, Widths(*[term.shape[1] for term in terms[5:]])
    _check(matrix, terms, widths.rank)
    row_width = widths.col_probes + widths.col_features
    col_width = widths.row_probes + widths.row_features

    # Threads split the longer side, so only the sums of the shorter need a copy for each.
    by_rows, length = m >= n, max(m, n)
    share = _padded(-(-length // count_parts(m * n * (10 + sum(widths)))))
    parts = -(-length // share)
    real = np.float64 if terms[0].dtype is torch.float64 else np.float32
    row_out = np.empty(((1 if by_rows else parts) * row_width, _padded(m)), real)
    col_out = np.empty(((parts if by_rows else 1) * col_width, _padded(n)), real)

    wide = n > _NARROW
    unrolled = (
        wide and m * n >= _LEAST_UNROLLED and widths.height(native.processor().registers[1]) > 0
    )
    rule = (influence.shape == "smooth", float(influence.softness))
    plan = (wide, widths if unrolled else None, int(by_rows), share)
    outputs = (torch.from_numpy(row_out), torch.from_numpy(col_out))
    _sweep(parts, matrix.values, matrix.mask, *rule, *plan, *outputs, *terms)

    row_pull, row_weight = _split(row_out[:, :m], row_width, widths.col_probes)
    col_pull, col_weight = _split(col_out[:, :n], col_width, widths.row_probes)
    return Sums(Pair(row_pull, col_pull), Pair(row_weight, col_weight))


def _split(copies: np.ndarray, width: int, pulls: int) -> tuple[Tensor, Tensor]:
    sums = copies[:width]
    for start in range(width, len(copies), width or 1):
        sums += copies[start : start + width]
    return torch.from_numpy(sums[:pulls].T), torch.from_numpy(sums[pulls:].T)


def _padded(length: int) -> int:
    return -(-length // _PADDING) * _PADDING


def _check(matrix: Matrix, terms: tuple[Tensor, ...], rank: int) -> None:
    """The kernel trusts its addresses."""
    shape, dtype = matrix.values.shape, terms[0].dtype
    fits = terms[4].shape[1] == rank and (matrix.mask is None or matrix.mask.shape == shape)
    for index, term in enumerate(terms):
        fits = fits and term.is_cpu and term.dtype is dtype and term.shape[0] == shape[index % 2]
    if not fits:
        raise ValueError(f"the terms of a pass must be {dtype}, on the CPU, and fit {tuple(shape)}")
