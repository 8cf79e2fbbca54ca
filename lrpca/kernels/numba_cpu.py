"""The fused pass for the CPU: each entry is read once, and nothing of size m × n is written.

A thread takes a rectangle of the matrix and walks it in panels of columns, whose factor rows stay
in the second-level cache, and in strips of ROWS rows, whose pulls and weights stay in the first.
"""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from lrpca.kernels import simd
from lrpca.kernels.jit import compiled
from lrpca.kernels.simd import REGISTER_BYTES, ROWS, across, down, fill, load, where_at_most
from lrpca.kernels.spec import LARGEST_RATIO, Influence, Matrix, Pair, Sums
from lrpca.kernels.threads import run_parts

Array = NDArray[Any]

_STRIP_BYTES = 1024
_PANEL_BYTES = 400_000
_SLAB_ROWS = 32 * ROWS
_MIN_WORK_PER_THREAD = 1 << 20
# The order in which `_pack` stacks the terms of a side. Probes and features follow the factor.
_GAIN, _THRESHOLD, _FACTOR = 0, 1, 2
_NO_MASK = np.empty((0, 0), np.uint8)


@compiled()
def _aligned_zeros(height: int, width: int, like: Array) -> Array:
    spare = np.zeros(height * width + REGISTER_BYTES, like.dtype)
    skip = (REGISTER_BYTES - np.intp(spare.ctypes.data) % REGISTER_BYTES) // like.itemsize
    return spare[skip : skip + height * width].reshape(height, width)


@compiled()
def _pack(terms: tuple[Array, ...], start: int, count: int, padded: int, out: Array) -> None:
    """Stack the transposes of `term[start : start + count]`. Zero probes silence the padding."""
    at = 0
    for term in terms:
        for k in range(term.shape[1]):
            for index in range(count):
                out[at, index] = term[start + index, k]
            for index in range(count, padded):
                out[at, index] = 1 if at == _THRESHOLD else 0
            at += 1


@compiled()
def _drain(sums: Array, start: int, count: int, out: Array) -> None:
    """Add the transpose of `sums` to `out[start : start + count]`, and clear it."""
    for k in range(sums.shape[0]):
        for index in range(count):
            out[start + index, k] += sums[k, index]
            sums[k, index] = 0


@compiled()
def _copy_edge(source: Array, i: int, j: int, out: Array) -> None:
    """Copy the part of a tile that lies inside `source`; the rest of `out` is harmless."""
    for row in range(min(ROWS, source.shape[0] - i)):
        for lane in range(min(out.shape[1], source.shape[1] - j)):
            out[row, lane] = source[i + row, j + lane]


@compiled(error_model="numpy")
def _sweep_rectangle(
    values: Array,
    mask: Array,
    bounds: tuple[int, int, int, int],
    row_terms: tuple[Array, ...],
    col_terms: tuple[Array, ...],
    softness: float,
    smooth: bool,
    row_out: Array,
    col_out: Array,
) -> None:
    top, bottom, first, last = bounds
    height, width = values.shape
    like = row_out
    rank, row_probes, col_probes = (
        row_terms[2].shape[1],
        row_terms[3].shape[1],
        col_terms[3].shape[1],
    )
    row_outputs, col_outputs = row_out.shape[1], col_out.shape[1]
    probes_at = _FACTOR + rank
    lanes = simd.lane_count(like)
    strip = _STRIP_BYTES // REGISTER_BYTES * lanes
    strips = max(1, _PANEL_BYTES // (_STRIP_BYTES * (probes_at + row_outputs + col_outputs)))
    panel = strip * min(strips, (last - first + strip - 1) // strip)

    # The extra lanes keep rows from landing in one cache set.
    cols = _aligned_zeros(probes_at + row_outputs, panel + lanes, like)
    col_sums = _aligned_zeros(col_outputs, panel + lanes, like)
    rows = _aligned_zeros(probes_at + col_outputs, _SLAB_ROWS + lanes, like)
    row_sums = _aligned_zeros(row_outputs, _SLAB_ROWS + lanes, like)
    pulls_and_weights = _aligned_zeros(2 * ROWS, strip + lanes, like)
    edge, mask_edge = np.zeros((ROWS, lanes), values.dtype), np.zeros((ROWS, lanes), np.uint8)
    zero, one, soft = fill(0.0, like), fill(1.0, like), fill(softness, like)
    far = fill(LARGEST_RATIO, like)

    for j0 in range(first, last, panel):
        panel_width = min(panel, last - j0)
        padded_width = (panel_width + lanes - 1) // lanes * lanes
        _pack(col_terms, j0, panel_width, padded_width, cols)
        for i0 in range(top, bottom, _SLAB_ROWS):
            slab_height = min(_SLAB_ROWS, bottom - i0)
            _pack(row_terms, i0, slab_height, (slab_height + ROWS - 1) // ROWS * ROWS, rows)
            for i in range(0, slab_height, ROWS):
                for start in range(0, padded_width, strip):
                    span = min(strip, padded_width - start)
                    for at in range(0, span, lanes):
                        j = start + at
                        whole = i0 + i + ROWS <= height and j0 + j + lanes <= width
                        if whole:
                            e = load(values, i0 + i, j0 + j, like)
                            simd.prefetch(values, i0 + i + ROWS, j0 + j)
                        else:
                            _copy_edge(values, i0 + i, j0 + j, edge)
                            e = load(edge, 0, 0, like)
                        if mask.size:
                            if whole:
                                seen = load(mask, i0 + i, j0 + j, like)
                            else:
                                _copy_edge(mask, i0 + i, j0 + j, mask_edge)
                                seen = load(mask_edge, 0, 0, like)
                            e = where_at_most(one, seen, e, fill(np.nan, like))
                        e = e * down(rows, _GAIN, i) * across(cols, _GAIN, j)
                        for k in range(_FACTOR, probes_at):
                            e = e - down(rows, k, i) * across(cols, k, j)

                        limit = simd.maximum(down(rows, _THRESHOLD, i), across(cols, _THRESHOLD, j))
                        if smooth:
                            ratio = simd.maximum(zero - far, simd.minimum(far, e / limit))
                            size = simd.magnitude(ratio)
                            cube = size * size * size
                            numerator = one + soft * cube
                            weight = numerator / (numerator + cube * size)
                            pull = where_at_most(e, e, weight * ratio * limit, zero)
                            weight = where_at_most(e, e, weight, zero)
                        else:
                            size = simd.magnitude(e)
                            bounded = simd.maximum(simd.minimum(e, limit), zero - limit)
                            pull = where_at_most(size, limit, e, soft * bounded)
                            pull = where_at_most(e, e, pull, zero)
                            weight = where_at_most(size, limit, one, zero)
                        simd.store(pulls_and_weights, 0, at, pull)
                        simd.store(pulls_and_weights, ROWS, at, weight)

                    for k in range(row_outputs):
                        source = 0 if k < col_probes else ROWS
                        total = zero
                        for at in range(0, span, lanes):
                            tile = load(pulls_and_weights, source, at, like)
                            total = total + tile * across(cols, probes_at + k, start + at)
                        simd.add_row_sums(row_sums, k, i, total)
                    for k in range(col_outputs):
                        source = 0 if k < row_probes else ROWS
                        probe = down(rows, probes_at + k, i)
                        for at in range(0, span, lanes):
                            tile = load(pulls_and_weights, source, at, like)
                            simd.add_column_dots(col_sums, k, start + at, tile, probe)
            _drain(row_sums, i0, slab_height, row_out)
        _drain(col_sums, j0, panel_width, col_out)


def sweep(
    matrix: Matrix, factors: Pair, influence: Influence, probes: Pair, features: Pair
) -> Sums:
    """As `reference.sweep`, for C-contiguous values and mask."""
    values = matrix.values.detach().numpy()
    mask = _NO_MASK if matrix.mask is None else matrix.mask.numpy().view(np.uint8)
    row_terms, col_terms = (
        tuple(_as_columns(term) for term in side)
        for side in zip(matrix.gain, influence.threshold, factors, probes, features, strict=True)
    )
    m, n = values.shape
    row_width = probes.cols.shape[1] + features.cols.shape[1]
    col_width = probes.rows.shape[1] + features.rows.shape[1]
    work = m * n * (8 + factors.rows.shape[1] + row_width + col_width)
    parts = max(1, min(torch.get_num_threads(), work // _MIN_WORK_PER_THREAD))

    # Threads split the longer side, so only the sums of the shorter need a copy for each.
    by_rows, dtype = m >= n, row_terms[0].dtype
    row_out = np.zeros((1 if by_rows else parts, m, row_width), dtype)
    col_out = np.zeros((parts if by_rows else 1, n, col_width), dtype)
    share = -(-max(m, n) // (16 * parts)) * 16
    softness, smooth = float(influence.softness), influence.shape == "smooth"

    def work_on(part: int) -> None:
        start, stop = part * share, min((part + 1) * share, max(m, n))
        if start < stop:
            bounds = (start, stop, 0, n) if by_rows else (0, m, start, stop)
            outputs = (row_out[0], col_out[part]) if by_rows else (row_out[part], col_out[0])
            _sweep_rectangle(values, mask, bounds, row_terms, col_terms, softness, smooth, *outputs)

    run_parts(work_on, parts)
    rows, cols = (out[0] if len(out) == 1 else out.sum(0) for out in (row_out, col_out))
    row_split, col_split = probes.cols.shape[1], probes.rows.shape[1]
    return Sums(
        Pair(torch.from_numpy(rows[:, :row_split]), torch.from_numpy(cols[:, :col_split])),
        Pair(torch.from_numpy(rows[:, row_split:]), torch.from_numpy(cols[:, col_split:])),
    )


def _as_columns(term: torch.Tensor) -> Array:
    array = np.ascontiguousarray((term.detach() if term.requires_grad else term).numpy())
    return array[:, None] if array.ndim == 1 else array
