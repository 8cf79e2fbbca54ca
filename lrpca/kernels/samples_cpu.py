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
    for at in code.range(values.height):
        own, other = left.at(rows.at(at).load()), right.at(cols.at(at).load())
        residual = Variable(values.at(at).load())
        for k in code.range(left.width):
            residual.value -= own[k * left.across] * other[k * right.across]
        out.data[at] = residual.value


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


def _select(code: Code, keys: Pointer, size: Value, order: Value, missing: Value) -> Value:
    """In each lane, the key with `order` keys under it. Its bits are found from the top down."""
    lanes = code.lanes(keys.element)
    floor, under = Variable(order * 0), Variable(order * 0)
    bit = Variable(code.constant(1 << (bits_of(keys.element) - 2), keys.element))
    going = Variable((order > 0).any())
    for _ in code.while_true(going):
        trial = floor.value | bit.value
        count = _count_under(code, keys, size, trial)
        floor.value = trial.where(count <= order, floor.value)
        under.value = count.where(count <= order, under.value)
        bit.value >>= 1
        going.value = (under.value < order).any() & (bit.value > 0)
    least = Variable(missing)
    for slot in code.range(size):
        key = (keys + slot * lanes).load(lanes)
        least.value = key.at_most(least.value).where(key >= floor.value, least.value)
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

    def vector(view: View, start: Value, k: Value | int) -> Value:
        view.copy_column(start, k, lanes, spare)
        return spare.load(lanes)

    for start in code.range((part * share + share).at_most(own.height), part * share, lanes):
        for k in code.range(own.width):
            own.copy_column(start, k, lanes, terms + k * lanes)
        gain, present = vector(own_gain, start, 0), Variable(missing * 0)
        for slot in code.range(size):
            j = picked.at(slot).load()
            (by_line.at(start, slot) + 4 * _GROUP).prefetch()
            residual = Variable(vector(by_line, start, slot) * gain * other_gain.at(j).load())
            for k in code.range(own.width):
                residual.value -= (terms + k * lanes).load(lanes) * other.at(j, k).load()
            key = abs(residual.value).viewed_as(integer)
            counts = residual.value.equals(residual.value) & (key >= smallest_key.to(integer))
            keys[slot * lanes] = key.where(counts, missing)
            present.value = (present.value + 1).where(counts, present.value)
        for spare_slot in range(_UNROLLED):
            keys[(size + spare_slot) * lanes] = missing
        with code.when((present.value.equals(0) & (gain > 0)).any()):
            code.report(code.word(1))
        for index, level in enumerate(levels):
            share_under = vector(level, start, 0) if isinstance(level, View) else level.to(real)
            order = (present.value.to(real) * share_under).to(integer)
            order = order.at_most(present.value - 1).at_least(0)
            out.at(index, start)[0] = _select(code, keys, size, order, missing)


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
