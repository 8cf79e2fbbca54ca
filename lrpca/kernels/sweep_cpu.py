"""The fused pass for the CPU: each entry is read once, and nothing of size m × n is written.

A thread takes a rectangle of the matrix and walks it in panels of columns, whose terms stay in the
second-level cache. A tile is a few rows by one register, and gives its column sums at once. Its
pulls and weights then wait in the first-level cache until a strip of tiles gives the row sums.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lrpca.kernels.native import Kernel
from lrpca.kernels.simd import Code, Pointer, Value, Variable, View, bits_of
from lrpca.kernels.spec import LARGEST_RATIO, Influence, Matrix, Pair, Sums
from lrpca.kernels.threads import count_parts

_STRIP_TILES = 21
_PANEL_BYTES = 320_000
# Lengths are padded to this, a whole number of spans on any processor.
_PADDING = 48
# A span of several tiles shares each term that is loaded, but would overhang a narrow matrix.
_NARROW = 240
# Tiles of a span, and row sums that are gathered together. Either fills the registers.
_AT_ONCE = 3
# The order of the packed terms of a side. Probes and features follow the factor.
_GAIN, _THRESHOLD, _FACTOR = range(3)
_TINY = 1e-37

Tile = list[Value]


class _Side(NamedTuple):
    gain: View
    threshold: View
    factor: View
    probe: View
    feature: View

    @property
    def packed(self) -> Value:
        return self.factor.width + self.probe.width + self.feature.width + _FACTOR

    def pack(self, start: Value, count: int, out: Pointer, inverted: bool) -> None:
        """Each term of `count` lines, side by side. Zero probes silence lines past the end."""
        code = out.code
        self.gain.copy_column(start, 0, count, out + _GAIN * count)
        self.threshold.copy_column(start, 0, count, out + _THRESHOLD * count)
        if inverted:
            threshold = (out + _THRESHOLD * count).load(count)
            out[_THRESHOLD * count] = code.constant(1, out.element) / threshold.at_least(_TINY)
        out += _FACTOR * count
        for term in (self.factor, self.probe, self.feature):
            for k in code.range(term.width):
                term.copy_column(start, k, count, out + k * count)
            out += term.width * count


class _Pass:
    """Writes the code of one part of the pass."""

    def __init__(
        self,
        code: Code,
        rows: _Side,
        cols: _Side,
        height: Value,
        width: Value,
        smooth: bool,
        softness: Value,
        wide: bool,
    ) -> None:
        self.code, self.rows, self.cols, self.real = code, rows, cols, rows.gain.data.element
        self.lanes, self.height = code.lanes(self.real), code.registers // 4
        self.is_smooth, self.softness = smooth, softness.to(self.real)
        self.span = _AT_ONCE if wide else 1
        self.tile = self.height * self.lanes
        self.edge = code.scratch(self.tile, self.real)
        self.strip = code.scratch(2 * self.tile * _STRIP_TILES, self.real)
        # A panel holds, for each register of columns, their terms and then their sums.
        self.col_sums = rows.probe.width + rows.feature.width
        self.block = (cols.packed + self.col_sums) * self.lanes
        blocks = (width // self.lanes).at_least(0) + 1
        panels = blocks * self.block * (bits_of(self.real) // 8) // _PANEL_BYTES + 1
        blocks = self.whole_spans((blocks + panels - 1) // panels)
        self.panel, self.panel_width = (
            code.scratch(blocks * self.block, self.real),
            blocks * self.lanes,
        )
        # Likewise for each tile's worth of rows. They are kept if another panel will want them.
        self.row_sums = cols.probe.width + cols.feature.width
        self.record = (rows.packed + self.row_sums) * self.height
        self.record_step = self.record.where(self.panel_width < width, 0)
        kept = (height // self.height).at_least(0) * self.record_step
        self.records = self.row_terms = code.scratch(kept + self.record, self.real)

    def whole_spans(self, blocks: Value) -> Value:
        return (blocks + (self.span - 1)) // self.span * self.span

    def read(self, matrix: View, i: Value, j: Value) -> list[Value]:
        """A tile may run on into the next row, which is harmless, but not past the last one."""
        code, width, edge = self.code, matrix.width, self.edge.viewed_as(matrix.data.element)
        start, last = i * width + j, matrix.height * width - 1
        leaves = start + ((self.height - 1) * width + (self.lanes - 1)) > last
        with code.when(leaves):
            for row in code.range(self.height):
                for lane in code.range(self.lanes):
                    at = (start + row * width + lane).at_most(last)
                    edge[row * self.lanes + lane] = matrix.data[at]
        first = edge.where(leaves, matrix.data + start)
        stride = code.word(self.lanes).where(leaves, width)
        lines = [first + stride * row for row in range(self.height)]
        for line in lines:
            (line + width * self.height).prefetch()
        return [line.load(self.lanes) for line in lines]

    def across(self, terms: Pointer, k: Value | int) -> Value:
        return (terms + k * self.lanes).load(self.lanes)

    def down(self, k: Value | int) -> list[Value]:
        terms = self.row_terms + k * self.height
        return [terms[row] for row in range(self.height)]

    def residuals(self, stored: list[Tile], blocks: list[Pointer]) -> list[Tile]:
        tiles = [
            [
                Variable(y * own * self.across(block, _GAIN))
                for y, own in zip(tile, self.down(_GAIN), strict=True)
            ]
            for tile, block in zip(stored, blocks, strict=True)
        ]
        for k in self.code.range(self.rows.factor.width + _FACTOR, _FACTOR):
            rights = [self.across(block, k) for block in blocks]
            for row in range(self.height):
                left = (self.row_terms + k * self.height)[row]
                for tile, right in zip(tiles, rights, strict=True):
                    tile[row].value -= left * right
        return [[residual.value for residual in tile] for tile in tiles]

    def smooth(self, e: Value, inverse: Value) -> tuple[Value, Value]:
        u = abs(e) * inverse
        bounded = u.at_most(LARGEST_RATIO)
        cube = bounded * bounded * bounded
        top = self.softness * cube + 1
        # With one power of u left unbounded, the pull levels off by itself.
        present = abs(e) < np.inf
        weight = (top / (cube * u + top)).where(present, 0)
        return (weight * e).where(present, 0), weight

    def clamp(self, e: Value, limit: Value) -> tuple[Value, Value]:
        beyond = (self.softness * limit).with_sign_of(e).where(abs(e) > limit, 0)
        inside = abs(e) <= limit
        return e.where(inside, beyond), self.code.constant(1, self.real, self.lanes).where(
            inside, 0
        )

    def influence(self, residuals: Tile, terms: Pointer) -> list[tuple[Value, Value]]:
        """The pull and the weight of each row of a tile."""
        rule, pick = (
            (self.smooth, Value.at_most) if self.is_smooth else (self.clamp, Value.at_least)
        )
        limits = self.across(terms, _THRESHOLD)
        sides = zip(residuals, self.down(_THRESHOLD), strict=True)
        return [rule(e, pick(limits, own)) for e, own in sides]

    def add_to_columns(self, amounts: Pointer, first: Value, count: Value, sums: Pointer) -> None:
        """Of the `span` tiles from `amounts` on, with `count` probes of their rows."""
        tiles = [
            [self.across(amounts + 2 * self.tile * index, row) for row in range(self.height)]
            for index in range(self.span)
        ]
        for k in self.code.range(count):
            places = [sums + self.block * index for index in range(self.span)]
            totals = [self.across(place, k) for place in places]
            for row in range(self.height):
                probe = (self.row_terms + (first + k) * self.height)[row]
                totals = [
                    tile[row] * probe + total for tile, total in zip(tiles, totals, strict=True)
                ]
            for place, total in zip(places, totals, strict=True):
                place[k * self.lanes] = total

    def run_tiles(
        self, matrix: tuple[View, View | None], i: Value, j: Value, block: Pointer, amounts: Pointer
    ) -> None:
        """The `span` tiles from (i, j) on, as far as their column sums."""
        (values, mask), stored = matrix, []
        for index in range(self.span):
            at = j + index * self.lanes
            stored.append([y.to(self.real) for y in self.read(values, i, at)])
            if mask is not None:
                flags = zip(stored[-1], self.read(mask, i, at), strict=True)
                stored[-1] = [y.where(flag > 0, np.nan) for y, flag in flags]
        blocks = [block + self.block * index for index in range(self.span)]
        for index, tile in enumerate(self.residuals(stored, blocks)):
            for row, both in enumerate(self.influence(tile, blocks[index])):
                out = amounts + (2 * self.tile * index + row * self.lanes)
                out[0], out[self.tile] = both
        first, sums = self.rows.factor.width + _FACTOR, block + self.cols.packed * self.lanes
        for kind, term in enumerate((self.rows.probe, self.rows.feature)):
            self.add_to_columns(amounts + kind * self.tile, first, term.width, sums)
            first, sums = first + term.width, sums + term.width * self.lanes

    def add_to_rows(
        self, amounts: Pointer, terms: Pointer, tiles: Value, count: Value, out: Pointer
    ) -> None:
        """`terms` are the first of `count` probes of the strip's columns."""
        code, done = self.code, self.code.word(0)
        for group in range(_AT_ONCE, 0, -1):
            stop = done + (count - done) // group * group
            for k in code.range(stop, done, group):
                zero = code.constant(0, self.real, self.lanes)
                totals = [[Variable(zero) for _ in range(self.height)] for _ in range(group)]
                for tile in code.range(tiles):
                    block = terms + (tile * self.block + k * self.lanes)
                    probes = [self.across(block, index) for index in range(group)]
                    for row in range(self.height):
                        amount = self.across(amounts + tile * (2 * self.tile), row)
                        for total, probe in zip(totals, probes, strict=True):
                            total[row].value += amount * probe
                for index, total in enumerate(totals):
                    at = out + (k + index) * self.height
                    at[0] = at.load(self.height) + code.totals([row.value for row in total])
            done = stop


@Kernel
def _sweep(
    code: Code,
    part: Value,
    values: View,
    mask: View | None,
    smooth: bool,
    softness: Value,
    wide: bool,
    by_rows: Value,
    share: Value,
    row_out: View,
    col_out: View,
    *terms: View,
) -> None:
    rows, cols = _Side(*terms[::2]), _Side(*terms[1::2])
    row_part, col_part = part * by_rows, part - part * by_rows
    top, first = row_part * share, col_part * share
    bottom = (top + share).at_most(values.height).where(by_rows > 0, values.height)
    last = values.width.where(by_rows > 0, (first + share).at_most(values.width))
    work = _Pass(code, rows, cols, bottom - top, last - first, smooth, softness, wide)
    lanes, panel_width = work.lanes, work.panel_width
    row_sums = row_out.at(col_part * work.row_sums)
    col_sums = col_out.at(row_part * work.col_sums)
    probes = rows.factor.width + _FACTOR

    for left in code.range(last, first, panel_width):
        blocks = work.whole_spans(((last - left).at_most(panel_width) + (lanes - 1)) // lanes)
        for b in code.range(blocks):
            block = work.panel + b * work.block
            cols.pack(left + b * lanes, lanes, block, smooth)
            for k in code.range(work.col_sums):
                block[(cols.packed + k) * lanes] = code.constant(0, work.real, lanes)

        for i in code.range(bottom, top, work.height):
            work.row_terms = work.records + (i - top) // work.height * work.record_step
            own_sums, zero = (
                work.row_terms + rows.packed * work.height,
                code.constant(0, work.real, work.height),
            )
            with code.when(left.equals(first)):
                rows.pack(i, work.height, work.row_terms, smooth)
                for k in code.range(work.row_sums):
                    own_sums[k * work.height] = zero
            for start in code.range(blocks, 0, _STRIP_TILES):
                tiles = (blocks - start).at_most(_STRIP_TILES)
                for tile in code.range(tiles, 0, work.span):
                    j, block = (
                        left + (start + tile) * lanes,
                        work.panel + (start + tile) * work.block,
                    )
                    work.run_tiles((values, mask), i, j, block, work.strip + tile * (2 * work.tile))
                block, out = work.panel + (start * work.block + probes * lanes), own_sums
                for amounts, term in (
                    (work.strip, cols.probe),
                    (work.strip + work.tile, cols.feature),
                ):
                    work.add_to_rows(amounts, block, tiles, term.width, out)
                    block, out = block + term.width * lanes, out + term.width * work.height
            with code.when(left + panel_width >= last):
                for k in code.range(work.row_sums):
                    row_sums[k * row_out.down + i] = (own_sums + k * work.height).load(work.height)

        for b in code.range(blocks):
            for k in code.range(work.col_sums):
                total = work.across(work.panel + b * work.block, cols.packed + k)
                col_sums[k * col_out.down + left + b * lanes] = total


def sweep(
    matrix: Matrix, factors: Pair, influence: Influence, probes: Pair, features: Pair
) -> Sums:
    """As `reference.sweep`, for C-contiguous values and mask."""
    terms = (*matrix.gain, *influence.threshold, *factors, *probes, *features)
    (m, n), rank = matrix.values.shape, factors.rows.shape[1]
    _check(matrix, terms, rank)
    row_split, col_split = probes.cols.shape[1], probes.rows.shape[1]
    row_width, col_width = row_split + features.cols.shape[1], col_split + features.rows.shape[1]
    packed = _FACTOR + rank + row_width + col_width
    parts = count_parts(m * n * (8 + packed))

    # Threads split the longer side, so only the sums of the shorter need a copy for each.
    by_rows, share = m >= n, _padded(-(-max(m, n) // parts))
    real = np.float64 if terms[0].dtype is torch.float64 else np.float32
    row_out = np.zeros((1 if by_rows else parts, row_width, _padded(m)), real)
    col_out = np.zeros((parts if by_rows else 1, col_width, _padded(n)), real)
    outputs = (torch.from_numpy(out.reshape(-1, out.shape[2])) for out in (row_out, col_out))
    shape = (influence.shape == "smooth", float(influence.softness), n > _NARROW)
    _sweep(parts, matrix.values, matrix.mask, *shape, int(by_rows), share, *outputs, *terms)

    rows, cols = ((out[0] if len(out) == 1 else out.sum(0)).T for out in (row_out, col_out))
    return Sums(
        Pair(torch.from_numpy(rows[:m, :row_split]), torch.from_numpy(cols[:n, :col_split])),
        Pair(torch.from_numpy(rows[:m, row_split:]), torch.from_numpy(cols[:n, col_split:])),
    )


def _padded(length: int) -> int:
    return -(-length // _PADDING) * _PADDING


def _check(matrix: Matrix, terms: tuple[Tensor, ...], rank: int) -> None:
    """The kernel trusts its addresses."""
    shape, dtype = matrix.values.shape, terms[0].dtype
    fits = terms[5].shape[1] == rank and (matrix.mask is None or matrix.mask.shape == shape)
    for index, term in enumerate(terms):
        fits = fits and term.is_cpu and term.dtype is dtype and term.shape[0] == shape[index % 2]
    if not fits:
        raise ValueError(f"the terms of a pass must be {dtype}, on the CPU, and fit {tuple(shape)}")
