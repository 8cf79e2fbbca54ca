"""The CPU's kernels for picking samples from the matrix, and for their residuals."""

import math
from collections.abc import Iterator

from torch import Tensor

from lrpca.kernels.cpu.codegen.columns import UNROLLED, Columns
from lrpca.kernels.cpu.codegen.native import Kernel, Sides, room_like
from lrpca.kernels.cpu.codegen.simd import WORD, Code, Value, Variable, View
from lrpca.kernels.cpu.threads import count_parts
from lrpca.kernels.spec import Pair

# Lines are taken this many at a time, which fills a cache line of the output.
_GROUP = 16
# The cost of an entry, in multiplications of a pass.
_GATHERING = 200


@Kernel
def _gather(code: Code, part: Value, share: Value, source: View, picked: View, out: View) -> None:
    stop = (part * share + share).at_most(source.height)
    for start in code.range(stop, part * share, _GROUP):
        for slot in code.range(picked.height):
            column, target = source.at(0, picked.at(slot).load()), out.at(slot)
            for line in code.range((start + _GROUP).at_most(stop), start):
                # The processor does not foresee such scattered reads of the next group.
                (column + (line + _GROUP) * source.down).prefetch()
                target[line] = column[line * source.down]


def gather(source: Tensor, picked: Tensor) -> Tensor:
    """`source[..., picked].mT`, contiguous."""
    *batch, height, _ = source.shape
    out = source.new_empty(*batch, picked.shape[0], height)
    parts = count_parts(_GATHERING * picked.shape[0] * height)
    share = math.ceil(height / (parts * _GROUP)) * _GROUP
    _gather.over(source, 2)(parts, share, source, picked, out)
    return out


@Kernel
def _pick(code: Code, _: Value, source: View, at: Sides, gain: Sides | None, out: View) -> None:
    for k in code.range(out.height):
        i, j = at.rows.at(k).load(), at.cols.at(k).load()
        if gain is None:
            out.data[k] = source.at(i, j).load()
        else:
            out.data[k] = source.at(k).load() * gain.rows.at(i).load() * gain.cols.at(j).load()


def pick(source: Tensor, at: Pair) -> Tensor:
    """`source[..., *at]`. The positions are not checked, here or below."""
    out = source.new_empty(*source.shape[:-2], at.rows.shape[0])
    _pick.over(source, 2)(1, source, at, None, out)
    return out


def scaled(values: Tensor, at: Pair, gain: Pair) -> Tensor:
    out = room_like(values)
    _pick.over(values, 1)(1, values, at, gain, out)
    return out


def is_whole(at: Sides, sides: Sides) -> Value:
    """Whether the sample is every entry, row by row, as that of a small matrix is."""
    code, n, count = at.rows.data.code, sides.cols.height, at.rows.height
    likely = count.equals(sides.rows.height * n) & at.rows.down.equals(1) & at.cols.down.equals(1)
    rows, cols = (Columns(x.data, count.where(likely, 0), 1, count) for x in (at.rows, at.cols))
    misplaced = code.accumulator(rows.lanes, WORD)
    for k in rows.registers():
        gaps = rows[k, 0] * n + cols[k, 0] - (code.lane_numbers(rows.lanes).to(WORD) + k)
        misplaced.value |= gaps.where(rows.exists(k), 0)
    return likely & misplaced.value.any().equals(0)


def each_row(whole: Columns, sides: Sides) -> Iterator[tuple[Value, Columns]]:
    """The rows of a sample that `is_whole`."""
    n = sides.cols.height
    for i in whole.code.range(sides.rows.height):
        yield i, Columns(whole.data + i * n, n, 1, n)


def write_residuals(values: View, at: Sides, factors: Sides, out: Columns) -> None:
    """`values` less those entries of the product."""
    code = out.code
    with code.either(is_whole(at, factors)) as (whole, scattered):
        with whole:
            given, right = Columns.of(values), Columns.of(factors.cols)
            for i, row in each_row(out, factors):
                for j in row.registers():
                    total = Variable(given[i * row.height + j, 0])
                    for k in code.range(right.width):
                        total.value -= right[j, k] * factors.rows.at(i, k).load()
                    row[j, 0] = total.value
        with scattered:
            _gather_residuals(values, at, factors, out)


def _gather_residuals(values: View, at: Sides, factors: Sides, out: Columns) -> None:
    code, last, left, right = out.code, values.height - 1, factors.rows, factors.cols
    for start in code.range(values.height, 0, UNROLLED):
        places = [(start + index).at_most(last) for index in range(UNROLLED)]
        lines = [(left.at(at.rows.at(k).load()), right.at(at.cols.at(k).load())) for k in places]
        totals = [Variable(values.at(k).load()) for k in places]
        for k in code.range(left.width):
            for total, (own, other) in zip(totals, lines, strict=True):
                total.value -= own[k * left.across] * other[k * right.across]
        for k, total in zip(places, totals, strict=True):
            out.data[k] = total.value


@Kernel
def _residuals(code: Code, _: Value, values: View, at: Sides, factors: Sides, out: View) -> None:
    write_residuals(values, at, factors, Columns.over(out))


def residuals(values: Tensor, at: Pair, factors: Pair) -> Tensor:
    out = room_like(values)
    _residuals.over(values, 1)(1, values, at, factors, out)
    return out
