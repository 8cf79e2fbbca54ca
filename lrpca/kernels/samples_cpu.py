"""The CPU's kernels for samples of the matrix, which every layer measures its residual on."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lrpca.kernels.native import Kernel
from lrpca.kernels.simd import Code, Pointer, Value, Variable, View, bits_of, integer_like
from lrpca.kernels.spec import Pair
from lrpca.kernels.threads import count_parts

# Lines are taken this many at a time, which is a whole number of registers on any processor.
_GROUP = 16
# The cost of an entry, in multiplications of a pass.
_GATHERING, _SELECTING = 200, 70
_UNROLLED = 4


@Kernel
def _gather(code: Code, part: Value, share: Value, source: View, picked: View, out: View) -> None:
    stop = (part * share + share).at_most(source.height)
    for start in code.range(stop, part * share, _GROUP):
        for slot in code.range(picked.height):
            column, target = source.at(0, picked.at(slot).load()), out.at(slot)
            for line in code.range((start + _GROUP).at_most(stop), start):
                target[line] = column[line * source.down]


def gather(source: Tensor, picked: Tensor) -> Tensor:
    """`source[:, picked].T`, contiguous."""
    out = source.new_empty(picked.shape[0], source.shape[0])
    parts = count_parts(_GATHERING * out.numel())
    _gather(parts, _share(source.shape[0], parts), source, picked, out)
    return out


@Kernel
def _residuals(
    code: Code, _: Value, values: View, rows: View, cols: View, left: View, right: View, out: View
) -> None:
    last = values.height - 1
    for start in code.range(values.height, 0, _UNROLLED):
        places = [(start + index).at_most(last) for index in range(_UNROLLED)]
        lines = [(left.at(rows.at(at).load()), right.at(cols.at(at).load())) for at in places]
        totals = [Variable(values.at(at).load()) for at in places]
        for k in code.range(left.width):
            for total, (own, other) in zip(totals, lines, strict=True):
                total.value -= own[k * left.across] * other[k * right.across]
        for at, total in zip(places, totals, strict=True):
            out.data[at] = total.value


def residuals(values: Tensor, rows: Tensor, cols: Tensor, factors: Pair) -> Tensor:
    """`values` less those entries of the product. The positions are not checked."""
    out = torch.empty_like(values)
    _residuals(1, values, rows, cols, *factors, out)
    return out


def _count_under(code: Code, keys: Pointer, size: Value, limit: Value) -> Value:
    lanes = code.lanes(keys.element)
    counts = [Variable(limit * 0) for _ in range(_UNROLLED)]
    for slot in code.range(size, 0, _UNROLLED):
        for k, count in enumerate(counts):
            key = (keys + slot * lanes + k * lanes).load(lanes)
            count.value = (count.value + 1).where(key < limit, count.value)
    return sum((count.value for count in counts[1:]), counts[0].value)


def _select(
    code: Code, keys: Pointer, size: Value, order: Value, ends: tuple[Value, Value]
) -> Value:
    """In each lane, the key with `order` keys under it, by bisection between the `ends`."""
    lanes = code.lanes(keys.element)
    low, high, under = Variable(ends[0]), Variable(ends[1] + 1), Variable(order * 0)
    going = Variable((order > 0).any())
    for _ in code.while_true(going):
        trial = low.value + ((high.value - low.value) >> 1)
        count = _count_under(code, keys, size, trial)
        low.value, high.value = (
            trial.where(count <= order, low.value),
            high.value.where(count <= order, trial),
        )
        under.value = count.where(count <= order, under.value)
        going.value = ((under.value < order) & (high.value - low.value > 1)).any()
    least = Variable(ends[1].at_least(ends[0]))
    for slot in code.range(size):
        key = (keys + slot * lanes).load(lanes)
        least.value = key.at_most(least.value).where(key >= low.value, least.value)
    return least.value


@Kernel
def _quantiles(
    code: Code,
    part: Value,
    share: Value,
    smallest_key: Value,
    stored: View,
    picked: View,
    own_gain: View,
    other_gain: View,
    own: View,
    other: View,
    out: View,
    *levels: View | Value,
) -> None:
    real, size = stored.data.element, stored.height
    lanes, integer = code.lanes(real), integer_like(real)
    spare, terms = code.scratch(lanes, real), code.scratch(own.width * lanes, real)
    keys = code.scratch((size + _UNROLLED) * lanes, integer)
    # Magnitudes sort as their bits do, and the largest of all stands for a missing one.
    missing = code.constant((1 << (bits_of(real) - 1)) - 1, integer, lanes)
    by_line = View(stored.data, stored.width, stored.across, size, stored.down)

    # The other side's terms, for _UNROLLED slots side by side. Slots past the end are missing.
    record = (other.width + 1) * _UNROLLED
    crossing = code.scratch((size // _UNROLLED + 1) * record, real)
    for slot in code.range((size + (_UNROLLED - 1)) // _UNROLLED * _UNROLLED):
        j = picked.at(slot.at_most(size - 1)).load()
        place = crossing + (slot // _UNROLLED * record + (slot & _UNROLLED - 1))
        place[0] = other_gain.at(j).load().where(slot < size, math.nan)
        for k in code.range(other.width):
            place[(k + 1) * _UNROLLED] = other.at(j, k).load()

    def vector(view: View, start: Value, k: Value | int) -> Value:
        view.copy_column(start, k, lanes, spare)
        return spare.load(lanes)

    for start in code.range((part * share + share).at_most(own.height), part * share, lanes):
        for k in code.range(own.width):
            own.copy_column(start, k, lanes, terms + k * lanes)
        gain = vector(own_gain, start, 0)
        present, lowest, highest = Variable(missing * 0), Variable(missing), Variable(missing * 0)
        for slot in code.range(size, 0, _UNROLLED):
            others, residuals = crossing + slot // _UNROLLED * record, []
            for index in range(_UNROLLED):
                line = (slot + index).at_most(size - 1)
                (by_line.at(start, line) + 4 * _GROUP).prefetch()
                residuals.append(Variable(vector(by_line, start, line) * gain * others[index]))
            for k in code.range(own.width):
                term = (terms + k * lanes).load(lanes)
                for index, residual in enumerate(residuals):
                    residual.value -= term * (others + (k + 1) * _UNROLLED)[index]
            for index, residual in enumerate(residuals):
                key = abs(residual.value).viewed_as(integer)
                counts = residual.value.equals(residual.value) & (key >= smallest_key.to(integer))
                (keys + slot * lanes)[index * lanes] = key = key.where(counts, missing)
                present.value = (present.value + 1).where(counts, present.value)
                lowest.value = key.at_most(lowest.value)
                highest.value = key.at_least(highest.value).where(counts, highest.value)
        with code.when((present.value.equals(0) & (gain > 0)).any()):
            code.report(code.word(1))
        for index, level in enumerate(levels):
            share_under = vector(level, start, 0) if isinstance(level, View) else level.to(real)
            order = (present.value.to(real) * share_under).to(integer)
            order = order.at_most(present.value - 1).at_least(0)
            found = _select(code, keys, size, order, (lowest.value, highest.value))
            out.at(index, start)[0] = found.where(present.value > 0, missing)


def line_quantiles(
    stored: Tensor,
    picked: Tensor,
    gain: Pair,
    factors: Pair,
    levels: Sequence[Tensor | float],
    nonzero: bool,
) -> tuple[Tensor, bool]:
    """As `row_quantiles` of `reference.sampled_residuals`.

    A row with nothing left gets NaN, and the flag says whether there is any.
    """
    size, length = stored.shape
    parts, out = (
        count_parts(_SELECTING * size * length),
        stored.new_empty(len(levels), _share(length, 1)),
    )
    terms = (stored, picked, *gain, *factors, out, *levels)
    empty = _quantiles(parts, _share(length, parts), int(nonzero), *terms)[0]
    return out.narrow(1, 0, length), empty > 0


def _share(length: int, parts: int) -> int:
    return math.ceil(length / (parts * _GROUP)) * _GROUP
