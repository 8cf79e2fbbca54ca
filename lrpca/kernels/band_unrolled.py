"""The form of the pass for low ranks: a band's row sums stay in registers, as far as they fit.

It is a third quicker than the general form at rank 2, but is compiled for each set of widths.
"""

from typing import NamedTuple

from lrpca.kernels.band import FACTOR, GAIN, Band, Rectangle, Terms
from lrpca.kernels.simd import Code, Value, Variable

# The heights of a band. Each is worth it up to so many sums a row even if registers run out.
_MOST_SPILLED = {4: 4, 3: 7}
# Registers for constants and for the term in hand.
_SPARE = 5
# Past this, the general form shares its loads well enough to be as quick.
_MOST_TERMS = 8
# Dividing by a gain beyond this, or under its inverse, might take other terms out of range.
_LARGEST_BASE = 4096


class Widths(NamedTuple):
    rank: int
    row_probes: int
    col_probes: int
    row_features: int
    col_features: int

    def height(self, registers: int) -> int:
        """The rows of a band, or 0 if the general form is as quick."""
        sums = self.col_probes + self.col_features
        each = sums + (2 if self.row_features else 1)
        fitting = [height for height in _MOST_SPILLED if height * each + _SPARE <= registers]
        spilling = [height for height, most in _MOST_SPILLED.items() if sums <= most]
        return [*fitting, *spilling, 0][0] if max(self) <= _MOST_TERMS else 0


def _usual_gain(side: Terms) -> Value:
    """A guess, which costs only time if it is wrong."""
    middle = side.gain.at(side.gain.height // 2).load()
    return middle.where((middle < _LARGEST_BASE) & (middle > 1 / _LARGEST_BASE), 1)


class UnrolledBand(Band):
    def __init__(self, code: Code, area: Rectangle, widths: Widths) -> None:
        super().__init__(code, area, widths.height(code.registers), 1, 1)
        self.widths = widths
        # Most lines of a side have one gain. Divided by that, they can be read as they are stored.
        self.base = [_usual_gain(self.rows), _usual_gain(self.cols)]
        self.uneven_panel = Variable(code.word(0) > 0)

    def load_panel(self, left: Value, blocks: Value) -> None:
        super().load_panel(left, blocks)
        code, uneven = self.code, self.uneven_panel
        uneven.value = code.word(0) > 0
        for index in code.range(blocks):
            gains = self.across(self.panel + index * self.block, GAIN)
            rest = self.area.values.width - (left + index * self.lanes)
            uneven.value |= ((abs(gains - 1) > 0) & code.first_lanes(rest, self.lanes)).any()

    def run(self, blocks: Value) -> None:
        for _ in self.bands():
            gains = (self.record + GAIN * self.height).load(self.height)
            with self.code.either((abs(gains - 1) > 0).any() | self.uneven_panel.value) as branches:
                for branch, uneven in zip(branches, (True, False), strict=True):
                    with branch:
                        self._run_band(blocks, uneven)

    def _run_band(self, blocks: Value, uneven: bool) -> None:
        code, (rank, *counts) = self.code, self.widths
        # Which amount each term multiplies: 0 is the pull, and 1 the weight.
        row_kinds, col_kinds = ([0] * counts[side] + [1] * counts[2 + side] for side in (0, 1))
        sums = [
            [code.accumulator(self.lanes, self.real) for _ in range(self.height)] for _ in col_kinds
        ]
        # Each tile's residuals are begun a turn early, since their chain of operations is long.
        residuals = list(map(Variable, self._residuals(code.word(0), uneven)))
        for index in code.range(blocks):
            block = self.panel + index * self.block
            amounts = self.influence([e.value for e in residuals], block)
            for e, following in zip(residuals, self._residuals(index + 1, uneven), strict=True):
                e.value = following
            for k, (kind, totals) in enumerate(zip(col_kinds, sums, strict=True), FACTOR + rank):
                term = self.across(block, k)
                for total, amount in zip(totals, amounts, strict=True):
                    total.value += amount[kind] * term
            out = block + self.cols.packed * self.lanes
            for k, kind in enumerate(row_kinds):
                column = self.across(out, k)
                for own, amount in zip(self.down(FACTOR + rank + k), amounts, strict=True):
                    column += amount[kind] * own
                out[k * self.lanes] = column
        self._add_to_record([total for totals in sums for total in totals])

    def _residuals(self, index: Value, uneven: bool) -> list[Value]:
        block, tile = self.panel + index * self.block, self.read(index, (self.height, 0))
        if uneven:
            tile = self.scaled(tile, block)
        for k in range(FACTOR, FACTOR + self.widths.rank):
            right = self.across(block, k)
            tile = [e - right * own for e, own in zip(tile, self.down(k), strict=True)]
        return tile

    def _add_to_record(self, sums: list[Variable]) -> None:
        out = self.record + self.rows.packed * self.height
        while sums:
            count = min(self.lanes, 1 << (len(sums).bit_length() - 1))
            out[0] = out.load(count) + self.code.totals([total.value for total in sums[:count]])
            out, sums = out + count, sums[count:]
