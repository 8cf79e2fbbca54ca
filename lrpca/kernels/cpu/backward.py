"""The backward pass, derived by hand, as one more form of the pass.

The gradient of Ψ is the product of its probes, and that of W the product of its features. Each
line gets the gradients of its factor, and then those of its gain, its threshold and the softness.
"""

from lrpca.kernels.cpu.band import FACTOR, GAIN, THRESHOLD, Rectangle, Terms
from lrpca.kernels.cpu.band_strips import StripBand
from lrpca.kernels.cpu.codegen.columns import Columns
from lrpca.kernels.cpu.codegen.simd import Code, Pointer, Value, View
from lrpca.kernels.spec import FARTHEST_RATIO, LARGEST_RATIO

# How many sums follow those of the factor.
OTHER_SUMS = 3


class BackwardBand(StripBand):
    def __init__(self, code: Code, area: Rectangle, d_values: View) -> None:
        """Its stack is one band. `d_values` has no rows unless it is wanted."""
        # The thresholds are to be packed as they are, and not as `Smooth` wants them.
        super().__init__(code, area._replace(smooth=None), wide=False)
        self.is_smooth = area.smooth is not None
        self.d_values = Columns(d_values.data, d_values.width, d_values.height, d_values.down)
        self.others = code.scratch(OTHER_SUMS * self.tile, self.real)
        """A tile for each of the rows' other sums."""

    def count_sums(self, other: Terms) -> Value:
        return other.factor.width + OTHER_SUMS

    def run(self, blocks: Value) -> None:
        code, rank = self.code, self.rows.factor.width
        code.clear(self.others, OTHER_SUMS * self.tile)
        for start in code.range(blocks, 0, self.length):
            tiles = (blocks - start).at_most(self.length)
            for tile in code.range(tiles):
                for _ in self.bands():
                    self._run_tile(start + tile, self.strips + tile * self.tile)
            right = self.panel + start * self.block + FACTOR * self.lanes
            self._add_to_rows(self.strips, right, tiles, rank, self.rows.packed * self.height)
        for k in code.range(OTHER_SUMS):
            rows = [self.across(self.others, k * self.height + row) for row in range(self.height)]
            out = self.first_record + (self.rows.packed + rank + k) * self.height
            out[0] = out.load(self.height) + code.totals(rows)

    def _run_tile(self, index: Value, d_fit: Pointer) -> None:
        """Adds to the sums of its columns, and leaves the rows' terms in `d_fit`."""
        code, block, rank = self.code, self.panel + index * self.block, self.rows.factor.width
        residuals, d_pulls, d_weights, stored = (
            self.strips + self.strip + k * self.tile for k in range(4)
        )
        first, probes = rank + FACTOR, self.rows.probe.width
        for out, tile in (
            (stored, self.read(index, (0, 0))),
            (residuals, self._residuals(index, [block], (self.height, 0))[0]),
            (d_pulls, self._product(block, first, probes)),
            (d_weights, self._product(block, first + probes, self.rows.feature.width)),
        ):
            for k, value in enumerate(tile):
                out[k * self.lanes] = value
        sums, (top, left) = block + self.cols.packed * self.lanes, self.corner
        gain, limit = self.across(block, GAIN), self.across(block, THRESHOLD)
        for row in code.range(self.height):
            own_gain, own = ((self.record + k * self.height)[row] for k in (GAIN, THRESHOLD))
            e, d_pull, d_weight, y = (
                self.across(x, row) for x in (residuals, d_pulls, d_weights, stored)
            )
            d_e, d_limit, d_softness = self._through(e, limit.at_least(own), d_pull, d_weight)
            d_fit[row * self.lanes] = d_e * -1
            with code.when(top + row < self.d_values.width):
                self.d_values[left + index * self.lanes, top + row] = d_e * gain * own_gain
            d_gains = (d_e * y).where(abs(d_e) > 0, 0)
            # The larger of the two thresholds takes the gradient, and equal ones share it.
            to_row = (d_limit * 0.5).where(limit.equals(own), d_limit.where(limit < own, 0))
            for k, term in enumerate((d_gains * gain, to_row, d_softness)):
                self._add(self.others, row + k * self.height, term)
            for k, term in enumerate((d_gains * own_gain, d_limit - to_row)):
                self._add(sums, rank + k, term)
        self._add_to_columns(d_fit, code.word(FACTOR), rank, sums)

    def _add(self, registers: Pointer, k: Value, term: Value) -> None:
        registers[k * self.lanes] = self.across(registers, k) + term

    def _product(self, block: Pointer, first: Value, count: Value) -> list[Value]:
        """A tile of the product of so many terms of the rows and of the columns."""
        totals = [self.code.accumulator(self.lanes, self.real) for _ in range(self.height)]
        for k in self.code.range(first + count, first):
            for total, own in zip(totals, self.down(k), strict=True):
                total.value += self.across(block, k) * own
        return [total.value for total in totals]

    def _through(self, e: Value, limit: Value, d_pull: Value, d_weight: Value) -> list[Value]:
        """As `reference.through_influence`."""
        soft, one = self.softness, self.code.constant(1, self.real, self.lanes)
        if not self.is_smooth:
            outward, beyond = one.with_sign_of(e) * d_pull, abs(e) > limit
            inward = d_pull.where(abs(e) <= limit, 0)
            return [inward, (outward * soft).where(beyond, 0), (outward * limit).where(beyond, 0)]
        scale = one / limit
        present, near = abs(e * scale) < FARTHEST_RATIO, abs(e * scale) <= LARGEST_RATIO
        ratio = (e * scale).at_most(LARGEST_RATIO).at_least(-LARGEST_RATIO)
        cube = abs(ratio) * ratio * ratio
        inverse = one / (cube * soft + cube * abs(ratio) + 1)
        direct, d_w = d_pull * (cube * soft + 1) * inverse, d_pull * ratio * limit + d_weight
        lost = d_w * (cube * soft + 4) * inverse * (cube * inverse) * scale
        return [
            (direct - lost * one.with_sign_of(e)).where(near, 0),
            (lost * abs(ratio)).where(near, (direct * ratio).where(present, 0)),
            (d_w * (cube * abs(ratio) * inverse) * (cube * inverse)).where(present, 0),
        ]
