"""The CPU's kernels for what `kernels.steps` defines."""

import math

from lrpca.kernels.cpu.codegen.columns import Columns, Square, precision
from lrpca.kernels.cpu.codegen.native import Kernel, Sides, by_columns, room_like
from lrpca.kernels.cpu.codegen.simd import Code, Value
from lrpca.kernels.scalars import Scalar
from lrpca.kernels.spec import Pair, Sums

# The terms of each series in `_power`, and how often the exponential's argument is halved first.
_TERMS, _HALVINGS = 9, 4


@Kernel
def _line_thresholds(
    code: Code,
    side: Value,
    scales: Sides,
    typical: Value,
    multiplier: Value,
    power: Value,
    out: Sides,
) -> None:
    sizes, thresholds = Columns.of(scales[side]), Columns.over(out[side])
    typical, multiplier, power = (x.to(sizes.real) for x in (typical, multiplier, power))
    for at in sizes.registers():
        ratio = (sizes[at, 0] / typical).at_least(1).at_most(3)
        thresholds[at, 0] = sizes[at, 0] * multiplier * _power(ratio, power)


def _power(base: Value, exponent: Value) -> Value:
    """By two series, for a base from 1 to 3. The C library takes one number at a time."""
    root = base.code.intrinsic("sqrt", base)
    z = (root - 1) / (root + 1)
    logarithm = z * 0
    for order in range(_TERMS * 2 - 1, 0, -2):
        logarithm = logarithm * (z * z) + 1 / order
    small, result = logarithm * z * exponent * (4 / 2**_HALVINGS), z * 0
    for order in range(_TERMS - 1, -1, -1):
        result = result * small + 1 / math.factorial(order)
    for _ in range(_HALVINGS):
        result *= result
    return result


def line_thresholds(scales: Pair, typical: Scalar, multiplier: Scalar, power: Scalar) -> Pair:
    out = Pair(room_like(scales.rows), room_like(scales.cols))
    _line_thresholds.over(scales.rows, 1).on_each_side(scales, typical, multiplier, power, out)
    return out


@Kernel
def _regressors(
    code: Code,
    side: Value,
    cutoff: Value,
    factors: Sides,
    scales: Sides,
    probes: Sides,
    leverage: Sides,
) -> None:
    own, sizes = Columns.of(factors[side]), Columns.of(scales[side])
    probe, sums = Columns.over(probes[side]), Columns.over(leverage[side])
    weighted = Columns.like(own, own.width)
    for at in own.registers():
        root = (cutoff.to(own.real) / sizes[at, 0]).at_most(1)
        for k in code.range(own.width):
            weighted[at, k] = own[at, k] * (root * root)
    inverse, largest = Square(code, own.width), code.accumulator(own.lanes, own.real)
    weighted.cross(own, inverse)
    inverse.invert(*precision(own.real))
    for at in own.registers():
        total = code.accumulator(own.lanes, own.real)
        for k in code.range(own.width):
            probe[at, k] = column = weighted.times(inverse, at, k)
            total.value += column * own[at, k]
        sums[at, 0], largest.value = total.value, total.value.at_least(largest.value)
    code.report(code.largest(largest.value), first=side)


def regressors(
    factors: Pair, scales: Pair, cutoff: Scalar
) -> tuple[Pair, Pair, tuple[Scalar, ...]]:
    (left, right), rank = factors, factors.rows.shape[-1]
    probes = Pair(by_columns(left, rank), by_columns(right, rank))
    leverage = Pair(by_columns(left, 1), by_columns(right, 1))
    largest = _regressors.over(left, 2).on_each_side(cutoff, factors, scales, probes, leverage)
    return probes, leverage, largest[:2]


@Kernel
def _step_factors(
    code: Code, side: Value, step: Value, least: Value, out: Sides, *terms: Sides
) -> None:
    own, probe, pull, weight = (Columns.of(term[side]) for term in terms)
    moves, rank = Columns.over(out[side]), own.width.to(own.real)
    floor = weight.smallest((own.height - 1) // 2) * least.to(own.real) + rank * 1e-12
    for at in own.registers():
        scale = rank / weight[at, 0].at_least(floor)
        for k in code.range(own.width):
            moves[at, k] = pull[at, k] * scale
    probe.cross(moves, shared := Square(code, own.width))
    for at in own.registers():
        for k in code.range(own.width):
            move = moves[at, k] - own.times(shared, at, k) * 0.5
            moves[at, k] = move * step.to(own.real) + own[at, k]


def step_factors(factors: Pair, probes: Pair, sums: Sums, step: Scalar, least: Scalar) -> Pair:
    rank = factors.rows.shape[-1]
    out = Pair(by_columns(factors.rows, rank), by_columns(factors.cols, rank))
    _step_factors.over(factors.rows, 2).on_each_side(step, least, out, factors, probes, *sums)
    return out
