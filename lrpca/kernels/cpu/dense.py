"""The fused pass for the CPU: each entry is read once, and nothing of size m × n is written.

A part is a rectangle of the matrix. It is walked in panels of columns, whose terms stay in the
second-level cache, and each panel in bands of rows.
"""

import numpy as np
import torch
from torch import Tensor

from lrpca.kernels.cpu.backward import OTHER_SUMS, BackwardBand
from lrpca.kernels.cpu.band import Band, Rectangle, Terms
from lrpca.kernels.cpu.band_strips import StripBand
from lrpca.kernels.cpu.band_unrolled import UnrolledBand, Widths
from lrpca.kernels.cpu.codegen import native
from lrpca.kernels.cpu.codegen.columns import Columns
from lrpca.kernels.cpu.codegen.simd import Code, Value, View
from lrpca.kernels.cpu.smooth import Smooth
from lrpca.kernels.cpu.threads import count_parts, share_out
from lrpca.kernels.spec import Gradients, Influence, Matrix, Pair, Sums

# Whole numbers of spans, and of bands, on any processor.
_PADDING = 48
_ROW_PADDING = 24
# A span of several tiles would overhang a matrix that is narrower.
_NARROW = 240
# A smaller matrix is not worth a compilation for its own rank.
_LEAST_UNROLLED = 1 << 23
# A part needs so many lines for each term before its own copy of the sums costs next to nothing.
_LINES_A_TERM = 50


@native.Kernel
def _sweep(
    code: Code,
    part: Value,
    values: View,
    mask: View | None,
    m: Value,
    n: Value,
    smooth: bool,
    softness: Value,
    wide: bool,
    widths: Widths | None,
    by_rows: Value,
    share: Value,
    out: View,
    row_pitch: Value,
    col_pitch: Value,
    col_start: Value,
    d_values: View | None,
    *terms: View,
) -> None:
    values = values._replace(height=m, width=n)
    mask = mask and mask._replace(height=m, width=n)
    if widths is not None:
        known = zip(terms[4:], map(code.word, (widths.rank, *widths)), strict=True)
        terms = (*terms[:4], *(term._replace(width=width) for term, width in known))
    row_part, col_part = part * by_rows, part - part * by_rows
    top, first = row_part * share, col_part * share
    bottom = (top + share).at_most(values.height).where(by_rows > 0, values.height)
    last = values.width.where(by_rows > 0, (first + share).at_most(values.width))
    sides = Terms(*terms[::2]), Terms(*terms[1::2])
    rule = softness, Smooth(softness, out.data.element) if smooth else None
    area = Rectangle(values, mask, *sides, bottom - top, last - first, *rule)
    if d_values is not None:
        band: Band = BackwardBand(code, area, d_values)
    else:
        band = StripBand(code, area, wide) if widths is None else UnrolledBand(code, area, widths)
    row_sums = Columns(out.data + col_part * band.row_sums * row_pitch, m, band.row_sums, row_pitch)
    col_data = out.data + (col_start + row_part * band.col_sums * col_pitch)
    col_sums = Columns(col_data, n, band.col_sums, col_pitch)
    for _ in band.attempts():
        for left in code.range(last, first, band.panel_width):
            with code.when(band.sound.value):
                _walk_panel(band, top, left, (first, last), row_sums, col_sums)

    with code.when(code.ends_last()):
        copies = (out.data + col_start).where(by_rows > 0, out.data)
        size = (band.col_sums * col_pitch).where(by_rows > 0, band.row_sums * row_pitch)
        for start in code.range(code.progress[1] * size, size, size):
            for k in code.range(size, 0, lanes := band.lanes):
                copies[k] = (copies + k).load(lanes) + (copies + start + k).load(lanes)


def _walk_panel(
    band: Band, top: Value, left: Value, ends: tuple[Value, Value], rows: Columns, cols: Columns
) -> None:
    """`ends` are the part's columns. Its sums go to `rows` and `cols`, padding and all."""
    code, lanes, height, (first, last) = band.code, band.lanes, band.height, ends
    blocks = band.whole_spans(((last - left).at_most(band.panel_width) + (lanes - 1)) // lanes)
    band.load_panel(left, blocks)
    for i in code.range(top + band.area.height, top, band.stack * height):
        with code.when(band.sound.value):
            band.seek(top, i, left, blocks)
            with code.when(left.equals(first)):
                for index in band.bands():
                    band.load_record(i + index * height)
            band.run(blocks)
            with code.when(left + band.panel_width >= last):
                for index in band.bands():
                    for k in code.range(rows.width):
                        total = (band.record + (band.rows.packed + k) * height).load(height)
                        rows.data[k * rows.pitch + i + index * height] = total
    for b in code.range(blocks):
        for k in code.range(cols.width):
            total = band.across(band.panel + b * band.block, band.cols.packed + k)
            cols.data[k * cols.pitch + left + b * lanes] = total


def sweep(
    matrix: Matrix, factors: Pair, influence: Influence, probes: Pair, features: Pair
) -> Sums:
    """As `reference.sweep`, for values and a mask that are contiguous in one order."""
    rows, cols = _run(matrix, [*influence.threshold, *factors, *probes, *features], influence, None)
    down, across, wrap = probes.cols.shape[-1], probes.rows.shape[-1], torch.from_numpy
    # Cut in NumPy, since autograd would forbid changing views of one tensor in place.
    pull = Pair(wrap(rows[..., :down]), wrap(cols[..., :across]))
    return Sums(pull, Pair(wrap(rows[..., down:]), wrap(cols[..., across:])))


def gradients(
    matrix: Matrix, factors: Pair, influence: Influence, pulls: Pair, weights: Pair, of_data: bool
) -> Gradients:
    """As `reference.gradients`, for values and a mask that are contiguous by rows."""
    *batch, m, n = matrix.values.shape
    d_values = matrix.gain.rows.new_empty(*batch, m * of_data, n)
    sides = _run(matrix, [*influence.threshold, *factors, *pulls, *weights], influence, d_values)
    cuts: tuple[int | slice, ...] = (-2, slice(-OTHER_SUMS), -3)
    d_threshold, d_factors, d_gain = (
        Pair(*(torch.from_numpy(side[..., cut]) for side in sides)) for cut in cuts
    )
    d_softness, data = torch.from_numpy(sides[0][..., -1]).sum(-1, True), (d_gain, d_values)
    return Gradients(d_softness, d_threshold, d_factors, *(data if of_data else ()))


def _run(
    matrix: Matrix, terms: list[Tensor], influence: Influence, d_values: Tensor | None
) -> tuple[np.ndarray, np.ndarray]:
    """The sums of the rows and of the columns. With `d_values`, those of the backward pass."""
    (values, mask, gain), turned = matrix, not matrix.is_by_rows()
    (*batch, m, n), terms = values.shape, [*gain, *terms]
    sizes = _checked_widths(matrix, terms)
    if turned:
        m, n, terms[::2], terms[1::2] = n, m, terms[1::2], terms[::2]
        sizes[::2], sizes[1::2] = sizes[1::2], sizes[::2]
    widths = Widths(*sizes[1:])
    row_sums = widths.col_probes + widths.col_features
    col_sums = widths.row_probes + widths.row_features
    wide = n > _NARROW and d_values is None
    if d_values is not None:
        row_sums = col_sums = widths.rank + OTHER_SUMS

    # Parts split the longer side, so only the sums of the shorter need a copy for each.
    by_rows, length = m >= n, max(m, n)
    threads = count_parts(m * n * (10 + sum(widths)))
    share = -(-length // share_out(threads, length // (_LINES_A_TERM * (10 + sum(widths)))))
    share = _padded(share, _ROW_PADDING if by_rows else _PADDING)
    parts, row_pitch, col_pitch = -(-length // share), _padded(m, _PADDING), _padded(n, _PADDING)
    row_size = row_sums * row_pitch * (1 if by_rows else parts)
    col_size = col_sums * col_pitch * (parts if by_rows else 1)
    real = np.float64 if terms[0].dtype is torch.float64 else np.float32
    out = np.empty((*batch, row_size + col_size), real)

    unrolled = wide and m * n >= _LEAST_UNROLLED and widths.height(native.processor().registers[1])
    softness = influence.softness
    rule = (
        influence.shape == "smooth",
        softness if isinstance(softness, Tensor) else float(softness),
    )
    plan = (wide, widths if unrolled else None, int(by_rows), share)
    layout = (torch.from_numpy(out), row_pitch, col_pitch, row_size, d_values)
    _sweep.over(values, 2).run(
        parts, min(parts, threads), values, mask, m, n, *rule, *plan, *layout, *terms
    )
    rows = _sums(out, 0, m, row_pitch, row_sums)
    cols = _sums(out, row_size, n, col_pitch, col_sums)
    return (cols, rows) if turned else (rows, cols)


def _sums(out: np.ndarray, start: int, length: int, pitch: int, width: int) -> np.ndarray:
    size = out.itemsize
    strides = (*out.strides[:-1], size, pitch * size)
    return np.ndarray((*out.shape[:-1], length, width), out.dtype, out, start * size, strides)


def _padded(length: int, multiple: int) -> int:
    return -(-length // multiple) * multiple


def _checked_widths(matrix: Matrix, terms: list[Tensor]) -> list[int]:
    """Of the factors, probes and features. The kernel trusts its addresses."""
    shapes = [term.shape for term in terms]
    shape, dtype = matrix.values.shape, terms[0].dtype
    axis, mask = len(shape) - 2, matrix.mask
    fits = shapes[4][-1] == shapes[5][-1] and (mask is None or mask.shape == shape)
    fits = fits and list(map(len, shapes)) == [axis + 1] * 4 + [axis + 2] * 6
    fits = fits and [each[axis] for each in shapes] == [*shape[axis:]] * 5
    for term in terms:
        fits = fits and term.is_cpu and term.dtype is dtype
    if not fits:
        raise ValueError(f"the terms of a pass must be {dtype}, on the CPU, and fit {tuple(shape)}")
    return [each[-1] for each in shapes[4:]]
