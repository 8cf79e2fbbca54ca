"""The CPU's kernels that set a sample's residuals against a number for each row and column."""

import math
from collections.abc import Sequence

from torch import Tensor

from lrpca.kernels.cpu.codegen.columns import Columns
from lrpca.kernels.cpu.codegen.native import Kernel, Sides, is_any, room_like
from lrpca.kernels.cpu.codegen.simd import DOUBLE, Code, Value, View
from lrpca.kernels.cpu.peak import tally, write_peak
from lrpca.kernels.cpu.quantiles import SELECTING, Lines, count_shares
from lrpca.kernels.cpu.samples import each_row, is_whole, write_residuals
from lrpca.kernels.cpu.smooth import Smooth
from lrpca.kernels.cpu.threads import count_parts
from lrpca.kernels.scalars import Scalar
from lrpca.kernels.spec import LineSamples, Pair, Survey

# How many a `Survey` holds after its scales.
_SCALARS = 6


def _larger(positions: Sides, lines: Sides) -> Columns:
    """At each position, the larger number of its two lines."""
    larger = Columns.like(lines.rows._replace(height=positions.rows.height), 1)
    with larger.code.either(is_whole(positions, lines)) as (whole, scattered):
        with whole:
            of_cols = Columns.of(lines.cols)
            for i, row in each_row(larger, lines):
                for j in row.registers():
                    row[j, 0] = lines.rows.at(i).load().at_least(of_cols[j, 0])
        with scattered:
            for k in larger.code.range(larger.height):
                i, j = positions.rows.at(k).load(), positions.cols.at(k).load()
                larger.data[k] = lines.rows.at(i).load().at_least(lines.cols.at(j).load())
    return larger


def _write_survey(
    ratios: Columns,
    positions: Sides,
    quantiles: Sides,
    floor: Value,
    discount: Value,
    scales: Sides,
) -> None:
    """`ratios` holds the residuals at first. NaN is left out. `scales` may be the `quantiles`."""
    code, larger, floor = ratios.code, _larger(positions, quantiles), floor.to(ratios.real)
    for at in ratios.registers():
        ratios[at, 0] = floor.at_least(abs(ratios[at, 0])) / larger[at, 0].at_least(floor)
    deviation, clean = write_peak(code, ratios, discount)
    inside, near, _ = tally(code, ratios, deviation := deviation.at_least(1), 9)

    typical, worst = code.accumulator(None, ratios.real), code.accumulator()
    for side in code.range(2):
        given, scale = Columns.of(quantiles[side]), Columns.over(scales[side])
        for at in scale.registers():
            scale[at, 0] = given[at, 0].at_least(floor) * deviation.to(scale.real)
        worst.value = worst.value.at_least(scale.dot(0, scale, 0) / scale.height.to(DOUBLE))
        typical.value = typical.value.at_least(scale.smallest(scale.height // 2))
    code.report(deviation, typical.value, code.intrinsic("sqrt", worst.value), clean, inside, near)


@Kernel
def _survey(
    code: Code,
    _: Value,
    values: View,
    positions: Sides,
    factors: Sides,
    quantiles: Sides,
    floor: Value,
    discount: Value,
    scales: Sides,
) -> None:
    write_residuals(values, positions, factors, residuals := Columns.like(values, 1))
    _write_survey(residuals, positions, quantiles, floor, discount, scales)


def survey(
    values: Tensor, at: Pair, factors: Pair, quantiles: Pair, floor: Scalar, discount: Scalar
) -> Survey:
    scales = Pair(room_like(quantiles.rows), room_like(quantiles.cols))
    terms = (values, at, factors, quantiles, floor, discount, scales)
    return Survey(scales, *_survey.over(values, 1)(1, *terms)[:_SCALARS])


@Kernel
def _survey_lines(
    code: Code,
    part: Value,
    row_parts: Value,
    col_parts: Value,
    stored: Sides,
    picked: Sides,
    gain: Sides,
    factors: Sides,
    row_level: Value,
    col_level: Value,
    values: View,
    positions: Sides,
    floor: Value,
    discount: Value,
    residuals: View,
    scales: Sides,
) -> None:
    """Parts take the rows' quantiles, the columns', and the residuals. The last to end goes on."""
    with code.either(part < row_parts + col_parts) as (of_lines, of_sample):
        with of_lines:
            side = (part >= row_parts).to(part.raw.type)
            terms = (gain[side], gain.other(side), factors[side], factors.other(side))
            share = (part - side * row_parts, col_parts.where(side > 0, row_parts))
            level = col_level.where(side > 0, row_level)
            lines = Lines(stored[side], picked[side], *terms)
            with code.when(lines.write_quantiles(*share, None, [scales[side]], [level])):
                code.report(code.word(1), first=_SCALARS)
        with of_sample:
            write_residuals(values, positions, factors, Columns.over(residuals))
    with code.when(code.ends_last()):
        _write_survey(Columns.over(residuals), positions, scales, floor, discount, scales)


def survey_lines(
    lines: LineSamples,
    levels: Sequence[Scalar],
    values: Tensor,
    at: Pair,
    factors: Pair,
    floor: Scalar,
    discount: Scalar,
) -> Survey | None:
    """`survey` with the quantiles of both sides, or None if some line has no entry."""
    (rows, cols), picked, gain = lines
    parts = count_shares(rows), count_shares(cols)
    scales = Pair(room_like(gain.rows), room_like(gain.cols))
    sides = (Pair(rows.contiguous(), cols.contiguous()), picked, gain, factors, *levels)
    sampled = (values, at, floor, discount, room_like(values))
    threads = count_parts(SELECTING * (math.prod(rows.shape[-2:]) + math.prod(cols.shape[-2:])))
    kernel = _survey_lines.over(values, 1)
    found = kernel.run(sum(parts) + 1, threads, *parts, *sides, *sampled, scales)
    return None if is_any(found[_SCALARS]) else Survey(scales, *found[:_SCALARS])


@Kernel
def _mean_influence(
    code: Code,
    _: Value,
    values: View,
    positions: Sides,
    factors: Sides,
    threshold: Sides,
    softness: Value,
) -> None:
    write_residuals(values, positions, factors, residuals := Columns.like(values, 1))
    limits = _larger(positions, threshold)
    smooth = Smooth(softness, limits.real)
    energy, weights, present = (code.accumulator(limits.lanes) for _ in range(3))
    for at in limits.registers():
        e = residuals[at, 0].where(limits.exists(at), math.nan)
        pull, weight = (x.to(DOUBLE) for x in smooth(e, smooth.inverse(limits[at, 0])))
        energy.value, weights.value = energy.value + pull * pull, weights.value + weight
        present.value = (present.value + 1).where(e.equals(e), present.value)
    count = code.total(present.value).at_least(1)
    code.report(*(code.total(x.value) / count for x in (energy, weights)))


def mean_influence(
    values: Tensor, at: Pair, factors: Pair, threshold: Pair, softness: Scalar
) -> tuple[Scalar, Scalar]:
    found = _mean_influence.over(values, 1)(1, values, at, factors, threshold, softness)
    return found[0], found[1]
