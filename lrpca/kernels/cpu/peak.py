"""The CPU's kernels for what `reference.peak` defines."""

import math

from torch import Tensor

from lrpca.kernels.cpu.codegen.columns import Columns
from lrpca.kernels.cpu.codegen.native import Kernel, Sides
from lrpca.kernels.cpu.codegen.simd import DOUBLE, WORD, Code, Pointer, Value, Variable, View
from lrpca.kernels.cpu.samples import write_residuals
from lrpca.kernels.reference import peak
from lrpca.kernels.reference.peak import BINS, COSTS, LOWEST, TAPS
from lrpca.kernels.scalars import Scalar
from lrpca.kernels.spec import Pair


def _histogram(code: Code, sizes: Columns) -> Pointer:
    """NaN is counted in one more bin, which nothing reads."""
    histogram, bins = code.zeros(BINS + 1, DOUBLE), code.scratch(sizes.height + sizes.lanes, WORD)
    for at in sizes.registers():
        given = sizes[at, 0]
        size = (given.to(DOUBLE) * 2**-LOWEST).at_least(1).at_most(2 ** ((BINS - 0.5) / 4))
        # The exponent of the fourth power counts quarter octaves.
        exponent = (((size * size) * (size * size)).viewed_as(WORD) >> 52) - 1023
        bins[at] = exponent.where(given.equals(given), BINS)
    for at in code.range(sizes.height):
        histogram[bins[at]] += 1
    return histogram


def _best_window(code: Code, histogram: Pointer, discount: Value) -> Value:
    """How many sizes it holds; all of them if no window shows a peak."""
    taps, costs = (code.table(table.flatten().tolist()) for table in (TAPS, COSTS))
    sums = code.zeros(3 * BINS + TAPS.numel(), DOUBLE)
    first = Variable(code.word(0))
    empty = Variable(histogram[0].equals(0))
    for _ in code.while_true(empty):
        first.value += 1
        empty.value = histogram[first.value.at_most(BINS - 1)].equals(0) & (first.value < BINS)
    within, held, least = code.accumulator(), code.accumulator(), Variable(discount * 0 + math.inf)
    for edge in code.range(BINS, first.value):
        count, own = histogram[edge], sums + 3 * edge
        with code.when(count > 0):
            for k in code.range(TAPS.numel(), 0, lanes := code.lanes(DOUBLE)):
                own[k] = (own + k).load(lanes) + (taps + k).load(lanes) * count
        within.value += count
        doubt = code.intrinsic("sqrt", abs(within.value + own[2])) * peak.DOUBT
        evidence = within.value + own[1] - doubt - discount
        variance = (within.value * peak.LEAST_ENERGY + own[0]) * costs[edge] / (evidence * evidence)
        with code.when((within.value > discount) & (evidence > 0) & (variance < least.value)):
            least.value, held.value = variance, within.value
    return held.value.where(least.value < math.inf, within.value)


def tally(code: Code, sizes: Columns, deviation: Value, far: int) -> list[Value]:
    """How many are within 3 deviations, how many within `far`, and the energy of the former."""
    totals = inside, near, energy = [code.accumulator(sizes.lanes) for _ in range(3)]
    inverse = code.constant(1, DOUBLE) / deviation
    for at in sizes.registers():
        ratio = sizes[at, 0].where(sizes.exists(at), math.nan).to(DOUBLE) * inverse
        inside.value = (inside.value + 1).where(ratio <= 3, inside.value)
        near.value = (near.value + 1).where(ratio <= far, near.value)
        energy.value = (energy.value + ratio * ratio).where(ratio <= 3, energy.value)
    return [code.total(total.value) for total in totals]


def write_peak(code: Code, sizes: Columns, discount: Value) -> tuple[Value, Value]:
    histogram = _histogram(code, sizes)
    rest, middle = (
        Variable(_best_window(code, histogram, discount) * 0.5),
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
        inside, near, energy = tally(code, sizes, deviation.value, 6)
        floor = (near - inside).at_most(inside * peak.MOST_FLOOR)
        clean.value = (inside - floor).at_least(1)
        variance = (energy - floor * 3) / clean.value / peak.GAUSSIAN_VARIANCE_WITHIN_3
        deviation.value *= code.intrinsic("sqrt", variance.at_least(peak.MOST_NARROWING**-2))
    return deviation.value.where(middle.value > 0, 0), clean.value.where(
        middle.value > 0, histogram[0]
    )


@Kernel
def _measure(
    code: Code,
    _: Value,
    values: View,
    positions: Sides | None,
    factors: Sides | None,
    discount: Value,
) -> None:
    sizes = residuals = Columns.like(values, 1)
    if positions is None or factors is None:
        residuals = Columns.of(values)
    else:
        write_residuals(values, positions, factors, sizes)
    for at in sizes.registers():
        sizes[at, 0] = abs(residuals[at, 0])
    code.report(*write_peak(code, sizes, discount))


def measure(
    values: Tensor, at: Pair | None, factors: Pair | None, discount: Scalar
) -> tuple[Scalar, ...]:
    """Of `values`, less the product's entries if there are `factors`. NaN is left out."""
    return _measure.over(values, 1)(1, values, at, factors, discount)[:2]
