"""The CPU's kernels for what `reference.peak` defines."""

import math

from torch import Tensor

from lrpca.kernels.cpu.codegen.columns import Columns
from lrpca.kernels.cpu.codegen.native import Kernel, Sides
from lrpca.kernels.cpu.codegen.simd import (
    DOUBLE,
    INDEX,
    WORD,
    Code,
    Pointer,
    Value,
    Variable,
    View,
    integer_like,
)
from lrpca.kernels.cpu.samples import write_residuals
from lrpca.kernels.reference import peak
from lrpca.kernels.reference.peak import BINS, COSTS, LOWEST, TAPS
from lrpca.kernels.scalars import Scalar
from lrpca.kernels.spec import Pair

# Neighbours are counted apart, so that none waits for the count of the one before it.
_COPIES = 4


def _histogram(code: Code, sizes: Columns) -> Pointer:
    """With empty bins on both sides, for a window to overhang. NaN is left out."""
    counts = code.zeros(_COPIES * (BINS + 1), INDEX)
    bins = code.scratch(sizes.height + sizes.lanes, INDEX)
    copies = (code.lane_numbers(sizes.lanes) & _COPIES - 1) * (BINS + 1)
    for at in sizes.registers():
        given = sizes[at, 0]
        size = (given.to(DOUBLE) * 2**-LOWEST).at_least(1).at_most(2 ** ((BINS - 0.5) / 4))
        # The exponent of the fourth power counts quarter octaves.
        exponent = (((size * size) * (size * size)).viewed_as(WORD) >> 52) - 1023
        bins[at] = exponent.to(INDEX).where(given.equals(given) & sizes.exists(at), BINS) + copies
    for at in sizes.registers():
        # Read first, since a load may have to wait for the addresses of the stores before it.
        for place in [bins[at + lane].to(WORD) for lane in range(sizes.lanes)]:
            counts[place] += 1
    histogram = code.zeros(BINS + 2 * len(TAPS), DOUBLE) + len(TAPS)
    for at in code.range(BINS, 0, lanes := code.lanes(DOUBLE)):
        first, *others = ((counts + at + k * (BINS + 1)).load(lanes) for k in range(_COPIES))
        histogram[at] = sum(others, first).to(DOUBLE)
    return histogram


def _best_window(code: Code, histogram: Pointer, discount: Value) -> Value:
    """How many sizes it holds; all of them if no window shows a peak."""
    taps, costs = (code.table(table.flatten().tolist()) for table in (TAPS, COSTS))
    lanes, first, stop = code.lanes(DOUBLE), Variable(code.word(BINS)), Variable(code.word(0))
    for at in code.range(BINS, 0, lanes):
        with code.when(((histogram + at).load(lanes) > 0).any()):
            # Once its taps have passed the last size, a wider window only costs more.
            first.value, stop.value = first.value.at_most(at), at + (lanes + len(TAPS))
    total, held, least = code.accumulator(), code.accumulator(), Variable(discount * 0 + math.inf)
    totals, variances = (code.scratch(lanes, DOUBLE) for _ in range(2))
    for at in code.range(stop.value.at_most(BINS), first.value, lanes):
        for lane in range(lanes):
            totals[lane] = total.value = total.value + histogram[at + lane]
        sums = [code.accumulator(lanes) for _ in range(3)]
        for back in code.range(len(TAPS)):
            for k, each in enumerate(sums):
                each.value += (histogram + (at - back)).load(lanes) * taps[back * 3 + k]
        within, (energy, slope, slope_energy) = totals.load(lanes), (x.value for x in sums)
        doubt = code.intrinsic("sqrt", abs(within + slope_energy)) * peak.DOUBT
        evidence = within + slope - doubt - discount
        variance = (within * peak.LEAST_ENERGY + energy) * (costs + at).load(lanes)
        shows = (within > discount) & (evidence > 0)
        variances[0] = (variance / (evidence * evidence)).where(shows, math.inf)
        for lane in range(lanes):
            held.value = totals[lane].where(variances[lane] < least.value, held.value)
            least.value = variances[lane].at_most(least.value)
    return held.value.where(least.value < math.inf, total.value)


def tally(code: Code, sizes: Columns, deviation: Value, far: int) -> list[Value]:
    """How many are within 3 deviations, how many within `far`, and the energy of the former."""
    inside, near = (code.accumulator(sizes.lanes, integer_like(sizes.real)) for _ in range(2))
    energy = code.accumulator(sizes.lanes)
    inverse = (code.constant(1, DOUBLE) / deviation).to(sizes.real)
    for at in sizes.registers():
        ratio = sizes[at, 0].where(sizes.exists(at), math.nan) * inverse
        inside.value = (inside.value + 1).where(ratio <= 3, inside.value)
        near.value = (near.value + 1).where(ratio <= far, near.value)
        energy.value += (ratio * ratio).where(ratio <= 3, 0).to(DOUBLE)
    return [code.total(total.value.to(DOUBLE)) for total in (inside, near, energy)]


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
