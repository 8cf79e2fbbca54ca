"""What the CPU's forms of the pass share.

A band is a few rows of one panel of columns, and a stack is a few bands that are run together.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lrpca.kernels.cpu.codegen.simd import Code, Operand, Pointer, Value, Variable, View, bits_of
from lrpca.kernels.cpu.smooth import Smooth

_PANEL_BYTES = 320_000
# The order of the packed terms of a side. Probes and features follow the factor.
GAIN, THRESHOLD, FACTOR = range(3)


class Terms(NamedTuple):
    """Of the rows, or of the columns."""

    gain: View
    threshold: View
    factor: View
    probe: View
    feature: View

    @property
    def packed(self) -> Value:
        return self.factor.width + self.probe.width + self.feature.width + FACTOR


class Rectangle(NamedTuple):
    """One thread's part of a pass."""

    values: View
    mask: View | None
    rows: Terms
    cols: Terms
    height: Value
    width: Value
    softness: Value
    smooth: Smooth | None


class Band(ABC):
    """Writes the code for `stack` bands of `height` rows, `span` registers of columns at a time."""

    def __init__(self, code: Code, area: Rectangle, height: int, span: int, stack: int) -> None:
        rows, cols = self.rows, self.cols = area.rows, area.cols
        self.code, self.area, self.real = code, area, rows.gain.data.element
        self.lanes, self.height, self.span, self.stack = code.lanes(self.real), height, span, stack
        self.softness = area.softness.to(self.real)
        self.sound = Variable(code.truth(True))
        """Whether the attempt in hand is worth going on with."""
        # A panel holds a block for each register of columns: their terms and then their sums.
        self.col_sums = self.count_sums(rows)
        self.block = (cols.packed + self.col_sums) * self.lanes
        blocks = (area.width // self.lanes).at_least(0) + 1
        panels = blocks * self.block * (bits_of(self.real) // 8) // _PANEL_BYTES + 1
        blocks = self.whole_spans((blocks + panels - 1) // panels)
        # Here and in the matrix, one register of columns past the end may be read and not used.
        self.panel = code.scratch((blocks + 1) * self.block, self.real)
        self.panel_width = blocks * self.lanes
        # Likewise a record for each band. They are kept if another panel will want them.
        self.row_sums = self.count_sums(cols)
        self.record_size = (rows.packed + self.row_sums) * height
        self.record_step = self.record_size.where(self.panel_width < area.width, 0)
        kept = (area.height // height).at_least(0) * self.record_step
        self.records = code.scratch(kept + self.record_size * stack, self.real)

        self.matrices = [area.values] if area.mask is None else [area.values, area.mask]
        self.edges = [
            code.scratch(self.panel_width * height * stack + self.lanes, matrix.data.element)
            for matrix in self.matrices
        ]
        # Where the stack in hand is, and the band in hand.
        self.sources: list[tuple[Pointer, Value]] = []
        self.first_record = self.record = self.records
        self.count = self.row = code.word(0)
        self.corner = self.row, self.row

    def count_sums(self, other: Terms) -> Value:
        """Of a line whose `other` side has these terms."""
        return other.probe.width + other.feature.width

    @abstractmethod
    def run(self, blocks: Value) -> None:
        """Add to the sums of the records and of the first so many blocks of the panel."""

    def attempts(self) -> Iterator[None]:
        """At the whole rectangle. The last one is sound."""
        yield

    def whole_spans(self, blocks: Value) -> Value:
        return (blocks + (self.span - 1)) // self.span * self.span

    def seek(self, top: Value, i: Value, j: Value, blocks: Value) -> None:
        """Go to the stack at row i of the matrix, in the part that begins at row `top`.

        It may run on into the next row, which is harmless. Past the last, it is a copy.
        """
        code, length, self.sources = self.code, blocks * self.lanes, []
        before, self.corner = (i - top) // self.height, (i, j)
        left = (self.area.height + (self.height - 1)) // self.height - before
        self.count = left.at_most(self.stack)
        self.first_record, rows = self.records + before * self.record_step, self.count * self.height
        for matrix, edge in zip(self.matrices, self.edges, strict=True):
            start, end = i * matrix.width + j, matrix.height * matrix.width
            leaves = start + matrix.width * (rows - 1) + length + self.lanes > end
            with code.when(leaves):
                code.clear(edge, length * rows)
                for row in code.range((matrix.height - i).at_most(rows)):
                    at = start + row * matrix.width
                    code.copy(edge + row * length, matrix.data + at, length.at_most(end - at))
            first = edge.where(leaves, matrix.data + start)
            self.sources.append((first, length.where(leaves, matrix.width)))

    def bands(self) -> Iterator[Value]:
        """Go to each band of the stack in turn."""
        for index in self.code.range(self.count) if self.stack > 1 else [self.code.word(0)]:
            self.record = self.first_record + index * self.record_size
            self.row = index * self.height
            yield index

    def read(self, block: Value, ahead: tuple[Operand, Operand]) -> list[Value]:
        """A register of each row, with NaN where the mask hides an entry.

        What lies so many rows and columns `ahead` is fetched meanwhile.
        """
        tiles = []
        for first, stride in self.sources:
            lines = [
                first + block * self.lanes + stride * (self.row + row) for row in range(self.height)
            ]
            for line in lines:
                (line + (stride * ahead[0] + ahead[1])).prefetch()
            tiles.append([line.load(self.lanes) for line in lines])
        stored = [y.to(self.real) for y in tiles[0]]
        if self.area.mask is None:
            return stored
        return [y.where(flag > 0, np.nan) for y, flag in zip(stored, tiles[1], strict=True)]

    def across(self, terms: Pointer, k: Operand) -> Value:
        return (terms + k * self.lanes).load(self.lanes)

    def down(self, k: Operand) -> list[Value]:
        terms = self.record + k * self.height
        return [terms[row] for row in range(self.height)]

    def load_panel(self, left: Value, blocks: Value) -> None:
        for index in self.code.range(blocks):
            block = self.panel + index * self.block
            self._pack(self.cols, left + index * self.lanes, self.lanes, self.col_sums, block)

    def load_record(self, start: Value) -> None:
        self._pack(self.rows, start, self.height, self.row_sums, self.record)

    def _pack(self, terms: Terms, start: Value, count: int, sums: Value, out: Pointer) -> None:
        """Each term of `count` lines, then empty sums. Zero probes silence lines past the end."""
        terms.gain.copy_column(start, 0, count, out + GAIN * count)
        terms.threshold.copy_column(start, 0, count, threshold := out + THRESHOLD * count)
        if self.area.smooth is not None:
            threshold[0] = self.area.smooth.inverse(threshold.load(count))
        out += FACTOR * count
        for term in (terms.factor, terms.probe, terms.feature):
            for k in self.code.range(term.width):
                term.copy_column(start, k, count, out + k * count)
            out += term.width * count
        for k in self.code.range(sums):
            out[k * count] = self.code.constant(0, self.real, count)

    def scaled(self, stored: list[Value], block: Pointer) -> list[Value]:
        gain = self.across(block, GAIN)
        return [y * gain * own for y, own in zip(stored, self.down(GAIN), strict=True)]

    def influence(
        self, residuals: list[Value], block: Pointer, guarded: bool = True
    ) -> list[tuple[Value, Value]]:
        """The pull and the weight of each row."""
        limits = self.across(block, THRESHOLD)
        sides = zip(residuals, self.down(THRESHOLD), strict=True)
        if self.area.smooth is not None:
            return [self.area.smooth(e, limits.at_most(own), guarded) for e, own in sides]
        return [self._clamp(e, limits.at_least(own)) for e, own in sides]

    def _clamp(self, e: Value, limit: Value) -> tuple[Value, Value]:
        beyond = (self.softness * limit).with_sign_of(e).where(abs(e) > limit, 0)
        inside, one = abs(e) <= limit, self.code.constant(1, self.real, self.lanes)
        return e.where(inside, beyond), one.where(inside, 0)
