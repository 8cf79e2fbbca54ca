"""The fused pass for the CPU: each entry is read once, and nothing of size m × n is written.

A thread takes a rectangle of the matrix and walks it in panels of columns, whose terms stay in the
second-level cache. A tile is a few rows by one register, and gives its column sums at once. Its
pulls and weights then wait in the first-level cache until a strip of tiles gives the row sums.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lrpca.kernels.native import Kernel
from lrpca.kernels.simd import Code, Pointer, Value, Variable, View, bits_of
from lrpca.kernels.spec import LARGEST_RATIO, Influence, Matrix, Pair, Sums
from lrpca.kernels.threads import count_parts

_STRIP_TILES = 16
_PANEL_BYTES = 480_000
_MOST_LANES = 16
# Row sums that are gathered together. With a tile's rows they fill the registers.
_AT_ONCE = 3
# The order of the packed terms of a side. Probes and features follow the factor.
_GAIN, _THRESHOLD, _FACTOR = range(3)
_TINY = 1e-37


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

    def __init__(self, code: Code, rows: _Side, cols: _Side, width: Value) -> None:
        self.code, self.rows, self.cols, self.real = code, rows, cols, rows.gain.data.element
        self.lanes, self.height = code.lanes(self.real), code.registers // 4
        self.tile = self.height * self.lanes
        self.edge = code.scratch(2 * self.tile, self.real)
        self.strip = code.scratch(2 * self.tile * _STRIP_TILES, self.real)
        self.row_terms = code.scratch(rows.packed * self.height, self.real)
        # A panel holds, for each register of columns, their terms and then their sums.
        self.col_sums = rows.probe.width + rows.feature.width
        self.block = (cols.packed + self.col_sums) * self.lanes
        blocks = (width // self.lanes).at_least(0) + 1
        panels = blocks * self.block * (bits_of(self.real) // 8) // _PANEL_BYTES + 1
        blocks = (blocks + panels - 1) // panels
        self.panel, self.panel_width = (
            code.scratch(blocks * self.block, self.real),
            blocks * self.lanes,
        )

    def read(self, matrix: View, i: Value, j: Value, edge: Pointer) -> list[Value]:
        """A tile may run on into the next row, which is harmless, but not past the last one."""
        code, width, edge = self.code, matrix.width, edge.viewed_as(matrix.data.element)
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

    def residuals(self, stored: list[Value], terms: Pointer) -> list[Value]:
        gain = self.across(terms, _GAIN)
        sides = zip(stored, self.down(_GAIN), strict=True)
        residuals = [Variable(y * row_gain * gain) for y, row_gain in sides]
        for k in self.code.range(self.rows.factor.width + _FACTOR, _FACTOR):
            right = self.across(terms, k)
            for residual, left in zip(residuals, self.down(k), strict=True):
                residual.value -= left * right
        return [residual.value for residual in residuals]

    def smooth(self, e: Value, inverse: Value, softness: Value) -> tuple[Value, Value]:
        u = abs(e) * inverse
        bounded = u.at_most(LARGEST_RATIO)
        cube = bounded * bounded * bounded
        top = softness * cube + 1
        # With one power of u left unbounded, the pull levels off by itself.
        weight = (top / (cube * u + top)).where(e.equals(e), 0)
        return (weight * e).where(e.equals(e), 0), weight

    def clamp(self, e: Value, limit: Value, softness: Value) -> tuple[Value, Value]:
        beyond = (softness * limit).with_sign_of(e).where(abs(e) > limit, 0)
        inside = abs(e) <= limit
        return e.where(inside, beyond), self.code.constant(1, self.real, self.lanes).where(
            inside, 0
        )

    def influence(
        self, residuals: list[Value], terms: Pointer, softness: Value, smooth: bool
    ) -> list[tuple[Value, Value]]:
        """The pull and the weight of each row of a tile."""
        rule, pick = (self.smooth, Value.at_most) if smooth else (self.clamp, Value.at_least)
        limits = self.across(terms, _THRESHOLD)
        sides = zip(residuals, self.down(_THRESHOLD), strict=True)
        return [rule(e, pick(limits, own), softness) for e, own in sides]

    def add_to_columns(
        self, amounts: Sequence[Value], first: Value, count: Value, sums: Pointer
    ) -> None:
        for k in self.code.range(count):
            total = self.across(sums, k)
            for amount, probe in zip(amounts, self.down(first + k), strict=True):
                total = amount * probe + total
            sums[k * self.lanes] = total

    def add_to_rows(
        self, amounts: Pointer, terms: Pointer, tiles: Value, count: Value, out: Pointer, gap: Value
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
                    at = out + (k + index) * gap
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
    work = _Pass(code, rows, cols, last - first)
    lanes, panel_width, softness = work.lanes, work.panel_width, softness.to(work.real)
    row_sums = row_out.at(col_part * (cols.probe.width + cols.feature.width))
    col_sums = col_out.at(row_part * work.col_sums)
    probes = rows.factor.width + _FACTOR

    for left in code.range(last, first, panel_width):
        blocks = ((last - left).at_most(panel_width) + (lanes - 1)) // lanes
        for b in code.range(blocks):
            block = work.panel + b * work.block
            cols.pack(left + b * lanes, lanes, block, smooth)
            for k in code.range(work.col_sums):
                block[(cols.packed + k) * lanes] = code.constant(0, work.real, lanes)

        for i in code.range(bottom, top, work.height):
            rows.pack(i, work.height, work.row_terms, smooth)
            for start in code.range(blocks, 0, _STRIP_TILES):
                tiles = (blocks - start).at_most(_STRIP_TILES)
                for tile in code.range(tiles):
                    j, block = (
                        left + (start + tile) * lanes,
                        work.panel + (start + tile) * work.block,
                    )
                    stored = [y.to(work.real) for y in work.read(values, i, j, work.edge)]
                    if mask is not None:
                        flags = work.read(mask, i, j, work.edge + work.tile)
                        stored = [
                            y.where(f > 0, np.nan) for y, f in zip(stored, flags, strict=True)
                        ]
                    residuals = work.residuals(stored, block)
                    pulls, weights = zip(
                        *work.influence(residuals, block, softness, smooth), strict=True
                    )
                    for index, amount in enumerate(pulls + weights):
                        (work.strip + tile * (2 * work.tile))[index * lanes] = amount
                    sums, count = block + cols.packed * lanes, rows.probe.width
                    work.add_to_columns(pulls, probes, count, sums)
                    sums += count * lanes
                    work.add_to_columns(weights, probes + count, rows.feature.width, sums)
                block, out = work.panel + (start * work.block + probes * lanes), row_sums + i
                for amounts, term in (
                    (work.strip, cols.probe),
                    (work.strip + work.tile, cols.feature),
                ):
                    work.add_to_rows(amounts, block, tiles, term.width, out, row_out.down)
                    block, out = block + term.width * lanes, out + term.width * row_out.down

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
    shape = (influence.shape == "smooth", float(influence.softness))
    _sweep(parts, matrix.values, matrix.mask, *shape, int(by_rows), share, *outputs, *terms)

    rows, cols = ((out[0] if len(out) == 1 else out.sum(0)).T for out in (row_out, col_out))
    return Sums(
        Pair(torch.from_numpy(rows[:m, :row_split]), torch.from_numpy(cols[:n, :col_split])),
        Pair(torch.from_numpy(rows[:m, row_split:]), torch.from_numpy(cols[:n, col_split:])),
    )


def _padded(length: int) -> int:
    return -(-length // _MOST_LANES) * _MOST_LANES


def _check(matrix: Matrix, terms: tuple[Tensor, ...], rank: int) -> None:
    """The kernel trusts its addresses."""
    shape, dtype = matrix.values.shape, terms[0].dtype
    fits = terms[5].shape[1] == rank and (matrix.mask is None or matrix.mask.shape == shape)
    for index, term in enumerate(terms):
        fits = fits and term.is_cpu and term.dtype is dtype and term.shape[0] == shape[index % 2]
    if not fits:
        raise ValueError(f"the terms of a pass must be {dtype}, on the CPU, and fit {tuple(shape)}")
