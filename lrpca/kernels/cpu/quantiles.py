"""The CPU's kernel for the quantiles of sampled lines. Each lane of a register takes one line."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from lrpca.kernels.cpu.codegen.columns import UNROLLED, Columns, count_under
from lrpca.kernels.cpu.codegen.native import Kernel, Sides, is_any
from lrpca.kernels.cpu.codegen.simd import WORD, Code, Pointer, Value, Variable, View, integer_like
from lrpca.kernels.cpu.threads import count_parts, share_out
from lrpca.kernels.spec import Pair

# The cost of an entry, in multiplications of a pass.
SELECTING = 70
_BYTES_AHEAD = 256
_LINES_A_PART = 4096


class Lines(NamedTuple):
    """The residual at the `picked` lines of the other side, which `stored` has as its rows."""

    stored: View
    picked: View
    own_gain: View
    other_gain: View
    own: View
    other: View

    def write_quantiles(
        self,
        part: Value,
        parts: Value,
        nonzero: Value | None,
        outputs: Sequence[View],
        levels: Sequence[View | Value],
    ) -> Value:
        """For a share of the lines. Any with nothing left gets NaN; says if there is one."""
        code, real, size = part.code, self.stored.data.element, self.stored.height
        stored = Columns(self.stored.data, self.stored.width, size, self.stored.down)
        lanes, integer, crossing = stored.lanes, integer_like(real), self._crossing()
        # Magnitudes sort as their bits do, with NaN last.
        keys = code.scratch((size + UNROLLED) * lanes, integer)
        terms, spare = code.scratch(self.own.width * lanes, real), code.scratch(lanes, real)
        ahead = _BYTES_AHEAD * lanes // code.register_bytes
        zero, infinity = (code.constant(x, real, lanes) for x in (0, math.inf))
        share, gaps = (stored.height // (parts * lanes) + 1) * lanes, code.accumulator(None, WORD)

        def vector(view: View, start: Value) -> Value:
            view.copy_column(start, 0, lanes, spare)
            return spare.load(lanes)

        for start in code.range((part * share + share).at_most(stored.height), part * share, lanes):
            for k in code.range(self.own.width):
                self.own.copy_column(start, k, lanes, terms + k * lanes)
            gain = vector(self.own_gain, start)
            present, lowest, highest = map(Variable, (zero.viewed_as(integer), infinity, zero))
            for slot in code.range(size, 0, UNROLLED):
                others, residuals = crossing + slot * (self.other.width + 1), []
                for index in range(UNROLLED):
                    line = (slot + index).at_most(size - 1)
                    (stored.data + (stored.pitch * line + start) + ahead).prefetch()
                    residuals.append(Variable(stored[start, line] * gain * others[index]))
                for k in code.range(self.own.width):
                    term = (terms + k * lanes).load(lanes)
                    for index, residual in enumerate(residuals):
                        residual.value -= term * (others + (k + 1) * UNROLLED)[index]
                for index, residual in enumerate(residuals):
                    key = abs(residual.value)
                    if nonzero is not None:
                        key = key.where((key > 0) | nonzero.equals(0), math.nan)
                    (keys + slot * lanes)[index * lanes] = key
                    present.value = (present.value + 1).where(key.equals(key), present.value)
                    lowest.value, highest.value = (
                        key.at_most(lowest.value),
                        key.at_least(highest.value),
                    )
            gaps.value |= (present.value.equals(0) & stored.exists(start)).any().to(WORD)
            for out, level in zip(outputs, levels, strict=True):
                under = vector(level, start) if isinstance(level, View) else level.to(real)
                order = (present.value.to(real) * under).to(integer).at_most(present.value - 1)
                ends = lowest.value.viewed_as(integer), highest.value.viewed_as(integer)
                found = _select(keys, size, order.at_least(0), present.value, ends)
                Columns.over(out)[start, 0] = found.viewed_as(real).where(
                    present.value > 0, math.nan
                )
        return gaps.value > 0

    def _crossing(self) -> Pointer:
        """The other side's terms, for UNROLLED slots side by side, and NaN past the end."""
        code, size, record = (
            self.stored.data.code,
            self.stored.height,
            (self.other.width + 1) * UNROLLED,
        )
        crossing = code.scratch((size // UNROLLED + 1) * record, self.stored.data.element)
        for slot in code.range((size + (UNROLLED - 1)) // UNROLLED * UNROLLED):
            j = self.picked.at(slot.at_most(size - 1)).load()
            place = crossing + (slot // UNROLLED * record + (slot & UNROLLED - 1))
            place[0] = self.other_gain.at(j).load().where(slot < size, math.nan)
            for k in code.range(self.other.width):
                place[(k + 1) * UNROLLED] = self.other.at(j, k).load()
        return crossing


def _select(
    keys: Pointer, size: Value, order: Value, count: Value, ends: tuple[Value, Value]
) -> Value:
    """In each lane, the one of `count` keys that has `order` under it.

    The `ends` are bisected until it is the least that is left, or the largest.
    """
    code, lanes = keys.code, keys.code.lanes(keys.element)
    low, high = Variable(ends[0]), Variable(ends[1] + 1)
    under_low, under_high = Variable(order * 0), Variable(count)
    going = Variable((order > 0).any())
    for _ in code.while_true(going):
        trial = low.value + ((high.value - low.value) >> 1)
        under = count_under(keys, size, trial)
        for side, total, moves in (
            (low, under_low, under <= order),
            (high, under_high, under > order),
        ):
            side.value, total.value = (
                trial.where(moves, side.value),
                under.where(moves, total.value),
            )
        hidden = (under_low.value < order) & (under_high.value > order + 1)
        going.value = (hidden & (high.value - low.value > 1)).any()
    # Taken as unsigned, a difference that is negative is larger than any that is not.
    least, largest = Variable(ends[1] - low.value), Variable(ends[0] - high.value)
    for slot in code.range(size, 0, UNROLLED):
        for index in range(UNROLLED):
            key = (keys + slot * lanes + index * lanes).load(lanes)
            least.value = code.intrinsic("umin", least.value, key - low.value)
            largest.value = code.intrinsic("umax", largest.value, key - high.value)
    return (least.value + low.value).where(
        under_low.value.equals(order), largest.value + high.value
    )


@Kernel
def _quantiles(
    code: Code,
    part: Value,
    parts: Value,
    nonzero: Value,
    stored: View,
    picked: View,
    gain: Sides,
    factors: Sides,
    *outputs_and_levels: Any,
) -> None:
    lines = Lines(stored, picked, gain.rows, gain.cols, factors.rows, factors.cols)
    half = len(outputs_and_levels) // 2
    outputs, levels = outputs_and_levels[:half], outputs_and_levels[half:]
    with code.when(lines.write_quantiles(part, parts, nonzero, outputs, levels)):
        code.report(code.word(1))


def count_shares(stored: Tensor) -> int:
    """How many parts the quantiles of these lines are taken in."""
    size, length = stored.shape[-2:]
    return share_out(count_parts(SELECTING * size * length), length // _LINES_A_PART)


def line_quantiles(
    stored: Tensor,
    picked: Tensor,
    gain: Pair,
    factors: Pair,
    levels: Sequence[Tensor | float],
    nonzero: bool,
) -> tuple[list[Tensor], bool]:
    """As `row_quantiles` of `reference.sampled_residuals`.

    A row with nothing left gets NaN, and the flag says whether there is any.
    """
    *batch, size, length = stored.shape
    parts, threads = count_shares(stored), count_parts(SELECTING * size * length)
    outputs = [stored.new_empty(*batch, length) for _ in levels]
    levels = [x.to(stored).expand_as(outputs[0]) if isinstance(x, Tensor) else x for x in levels]
    terms = (stored.contiguous(), picked, gain, factors, *outputs, *levels)
    found = _quantiles.over(stored, 2).run(parts, threads, parts, int(nonzero), *terms)
    return outputs, is_any(found[0])
