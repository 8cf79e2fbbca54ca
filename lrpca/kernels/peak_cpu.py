"""The CPU's kernels for what `peak` defines."""

import math

from torch import Tensor

from lrpca.kernels import peak
from lrpca.kernels.columns import Columns
from lrpca.kernels.native import Kernel
from lrpca.kernels.peak import BINS, COSTS, LOWEST, TAPS, Survey
from lrpca.kernels.simd import DOUBLE, WORD, Code, Pointer, Value, Variable, View
from lrpca.kernels.spec import Pair


def _histogram(code: Code, sizes: Columns) -> Pointer:
    histogram, bins = code.zeros(BINS, DOUBLE), code.scratch(sizes.padded, WORD)
    for at in sizes.registers():
        size = (
            sizes[at, 0].to(DOUBLE).at_least(2.0**LOWEST).at_most(2 ** (LOWEST + (BINS - 0.5) / 4))
        )
        # The exponent of the fourth power counts quarter octaves.
        bins[at] = (((size * size) * (size * size)).viewed_as(WORD) >> 52) - (1023 + 4 * LOWEST)
    for at in code.range(sizes.height):
        histogram[bins[at]] += 1
    return histogram


def _best_window(code: Code, histogram: Pointer, discount: Value, taps: View, costs: View) -> Value:
    """How many sizes it holds; all of them if no window shows a peak."""
    sums = code.zeros(3 * (BINS + taps.height), DOUBLE)
    within, held, least = code.accumulator(), code.accumulator(), Variable(discount * 0 + math.inf)
    for edge in code.range(BINS):
        count, own = histogram[edge], sums + 3 * edge
        with code.when(count > 0):
            for k in code.range(3 * taps.height):
                own[k] += count * taps.data[k]
        within.value += count
        doubt = code.intrinsic("sqrt", abs(within.value + own[2])) * peak.DOUBT
        evidence = within.value + own[1] - doubt - discount
        variance = (
            (within.value * peak.LEAST_ENERGY + own[0]) * costs.data[edge] / (evidence * evidence)
        )
        with code.when((within.value > discount) & (evidence > 0) & (variance < least.value)):
            least.value, held.value = variance, within.value
    return held.value.where(least.value < math.inf, within.value)


def _tally(code: Code, sizes: Columns, deviation: Value, far: int) -> list[Value]:
    """How many are within 3 deviations, how many within `far`, and the energy of the former."""
    totals = inside, near, energy = [code.accumulator(sizes.lanes) for _ in range(3)]
    inverse = code.constant(1, DOUBLE) / deviation
    for at in sizes.registers():
        ratio = sizes[at, 0].to(DOUBLE) * inverse
        inside.value = (inside.value + 1).where(ratio <= 3, inside.value)
        near.value = (near.value + 1).where(ratio <= far, near.value)
        energy.value = (energy.value + ratio * ratio).where(ratio <= 3, energy.value)
    return [code.total(total.value) for total in totals]


def _peak(
    code: Code, sizes: Columns, discount: Value, taps: View, costs: View
) -> tuple[Value, Value]:
    sizes.fill_padding(math.nan)
    histogram = _histogram(code, sizes)
    rest, middle = (
        Variable(_best_window(code, histogram, discount, taps, costs) * 0.5),
        Variable(code.word(0)),
    )
    going = Variable(rest.value > histogram[0])
    for _ in code.while_true(going):
        rest.value -= histogram[middle.value]
        middle.value += 1
        going.value = rest.value > histogram[middle.value]
    position = middle.value.to(DOUBLE) + rest.value / histogram[middle.value]
    deviation = Variable(code.intrinsic("exp2", position * 0.25 + LOWEST) / peak.GAUSSIAN_MEDIAN)
    clean = code.accumulator()
    for _ in code.range(2):
        inside, near, energy = _tally(code, sizes, deviation.value, 6)
        floor = (near - inside).at_most(inside * peak.MOST_FLOOR)
        clean.value = (inside - floor).at_least(1)
        variance = (energy - floor * 3) / clean.value / peak.GAUSSIAN_VARIANCE_WITHIN_3
        deviation.value *= code.intrinsic("sqrt", variance.at_least(peak.MOST_NARROWING**-2))
    return deviation.value.where(middle.value > 0, 0), clean.value.where(
        middle.value > 0, histogram[0]
    )


@Kernel
def _measure(
    code: Code, _: Value, residuals: View, discount: Value, taps: View, costs: View
) -> None:
    sizes = Columns.of(residuals)
    for at in sizes.registers():
        sizes[at, 0] = abs(sizes[at, 0])
    code.report(*_peak(code, sizes, discount, taps, costs))


def measure(residuals: Tensor, discount: float) -> tuple[float, ...]:
    return _measure(1, residuals, discount, TAPS, COSTS)[:2]


@Kernel
def _survey(
    code: Code,
    _: Value,
    residuals: View,
    rows: View,
    cols: View,
    row_quantiles: View,
    col_quantiles: View,
    floor: Value,
    discount: Value,
    taps: View,
    costs: View,
) -> None:
    ratios, larger = Columns.of(residuals), Columns(residuals, 1)
    sides, floor = [Columns.of(row_quantiles), Columns.of(col_quantiles)], floor.to(ratios.real)
    for at in code.range(ratios.height):
        larger.data[at] = (
            sides[0].entry(rows.at(at).load()).at_least(sides[1].entry(cols.at(at).load()))
        )
    larger.fill_padding(1)
    for at in ratios.registers():
        ratios[at, 0] = abs(ratios[at, 0]).at_least(floor) / larger[at, 0].at_least(floor)
    deviation, clean = _peak(code, ratios, discount, taps, costs)
    inside, near, _ = _tally(code, ratios, deviation.at_least(1), 9)

    typical, worst = floor, code.constant(0, DOUBLE)
    for side in sides:
        energy = code.accumulator(side.lanes)
        for at in side.registers():
            side[at, 0] = side[at, 0].at_least(floor)
        side.fill_padding(0)
        for at in side.registers():
            energy.value += side[at, 0].to(DOUBLE) * side[at, 0].to(DOUBLE)
        worst = worst.at_least(code.total(energy.value) / side.height.to(DOUBLE))
        typical = typical.at_least(side.smallest(side.height // 2))
    code.report(deviation.at_least(1), clean, inside, near, typical, code.intrinsic("sqrt", worst))


def survey(
    residuals: Tensor, rows: Tensor, cols: Tensor, quantiles: Pair, floor: float, discount: float
) -> Survey:
    return Survey(*_survey(1, residuals, rows, cols, *quantiles, floor, discount, TAPS, COSTS)[:6])
