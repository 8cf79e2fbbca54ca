"""The CPU's kernels for the work on factors that every layer repeats.

In torch it is a hundred small operations, which together cost more than the pass itself.
"""

import math

import numpy as np
import torch
from torch import Tensor

from lrpca.kernels.columns import Columns, Square
from lrpca.kernels.native import Kernel
from lrpca.kernels.simd import DOUBLE, Code, Value, Variable, View, bits_of
from lrpca.kernels.spec import Pair

# Past this rank the arithmetic outweighs the calls, and BLAS does it better.
MOST_RANK = 16
_SQUARINGS = 8
_TERMS, _HALVINGS = 9, 4


def _precision(view: View) -> tuple[float, float]:
    info = np.finfo(f"float{bits_of(view.data.element)}")
    return float(info.eps), float(info.tiny)


def _largest_eigenvalue(matrix: Square) -> Value:
    """The root of the trace of a high power. The eigenvalues must be positive."""
    code, squared = matrix.code, Square(matrix.code, matrix.size)
    found, exponent = (Variable(code.constant(1, DOUBLE)) for _ in range(2))
    for _ in code.range(_SQUARINGS):
        trace = matrix.trace()
        found.value *= code.intrinsic("pow", trace, exponent.value)
        exponent.value *= 0.5
        squared.set_product(matrix, matrix)
        for place in matrix.places():
            matrix[place] = squared[place] / (trace * trace)
    return found.value


@Kernel
def _compare(
    code: Code, _: Value, compared: Value, left: View, right: View, old_left: View, old_right: View
) -> None:
    grams, crosses, steps = ([Square(code, left.width) for _ in range(2)] for _ in range(3))
    moved = compared > 0
    for side, (new, old) in enumerate(((left, old_left), (right, old_right))):
        factor, step = Columns.of(new), Columns.of(old)
        factor.cross(factor, grams[side])
        with code.when(moved):
            for k in code.range(factor.width):
                for at in factor.registers():
                    step[at, k] = factor[at, k] - step[at, k]
            step.cross(step, steps[side])
            step.cross(factor, crosses[side])

    energy, change, uncancelled = (code.accumulator() for _ in range(3))
    for i, j in grams[0].places():
        energy.value += grams[0][i, j] * grams[1][i, j]
        with code.when(moved):
            # new − old = ΔL Rᵀ + (L − ΔL) ΔRᵀ
            old = grams[0][i, j] - crosses[0][i, j] - crosses[0][j, i] + steps[0][i, j]
            parts = steps[0][i, j] * grams[1][i, j], old * steps[1][i, j]
            shared = (crosses[0][i, j] - steps[0][i, j]) * crosses[1][j, i]
            change.value += parts[0] + parts[1] + shared * 2
            first, second = (code.intrinsic("sqrt", abs(part)) for part in parts)
            uncancelled.value += (first + second).where(i.equals(j), 0)
    for gram in grams:
        gram.invert(2.0**-52, 2.0**-200)
    steps[0].set_product(*grams)
    code.report(energy.value, change.value, uncancelled.value, _largest_eigenvalue(steps[0]))


def compare(new: Pair, old: Pair | None) -> tuple[float, ...]:
    """‖new‖², ‖new − old‖², what ‖new − old‖ would be if no components cancelled, and the inverse
    square of the smallest singular value of `new`. `old` has the same shapes.
    """
    return _compare(1, int(old is not None), *new, *(old or new))[:4]


@Kernel
def _regressors(
    code: Code, _: Value, trusted: Value, factor: View, scales: View, probe: View, leverage: View
) -> None:
    own, sizes = Columns.of(factor), Columns.of(scales)
    weighted, probes, sums = (
        Columns(factor, own.width),
        Columns(factor, own.width),
        Columns(factor, 1),
    )
    for at in own.registers():
        trust = (trusted.to(own.real) / sizes[at, 0]).at_most(1)
        for k in code.range(own.width):
            weighted[at, k] = own[at, k] * (trust * trust)
    inverse, largest = Square(code, own.width), code.accumulator(own.lanes, own.real)
    weighted.cross(own, inverse)
    inverse.invert(*_precision(factor))
    for at in own.registers():
        total = code.accumulator(own.lanes, own.real)
        for k in code.range(own.width):
            probes[at, k] = weighted.times(inverse, at, k)
            total.value += probes[at, k] * own[at, k]
        sums[at, 0], largest.value = total.value, total.value.at_least(largest.value)
    probes.store(probe)
    sums.store(leverage)
    code.report(code.intrinsic("vector.reduce.fmax", largest.value, result=own.real))


def regressors(factor: Tensor, scales: Tensor, trusted: float) -> tuple[Tensor, Tensor, float]:
    """With q = min(`trusted` / `scales`, 1)²: q F (Fᵀ q F)⁻¹, each row's leverage, the largest."""
    probe, leverage = _by_columns(factor, factor.shape[1]), _by_columns(factor, 1)
    return probe, leverage, _regressors(1, trusted, factor, scales, probe, leverage)[0]


@Kernel
def _moved(
    code: Code,
    _: Value,
    step: Value,
    least: Value,
    factor: View,
    probe: View,
    pull: View,
    weight: View,
    out: View,
) -> None:
    own, probes, moves, weights = map(Columns.of, (factor, probe, pull, weight))
    rank, shared = own.width.to(own.real), Square(code, own.width)
    floor = weights.smallest((own.height - 1) // 2) * least.to(own.real) + rank * 1e-12
    for at in own.registers():
        scale = rank / weights[at, 0].at_least(floor)
        for k in code.range(own.width):
            moves[at, k] *= scale
    probes.cross(moves, shared)
    for at in own.registers():
        for k in code.range(own.width):
            move = moves[at, k] - own.times(shared, at, k) * 0.5
            moves[at, k] = move * step.to(own.real) + own[at, k]
    moves.store(out)


def moved(
    factor: Tensor, probe: Tensor, pull: Tensor, weight: Tensor, step: float, least: float
) -> Tensor:
    """F + step · (M − F probeᵀ M / 2), for M = rank · pull / max(weight, `least` · its median)."""
    out = _by_columns(factor, factor.shape[1])
    _moved(1, step, least, factor, probe, pull, weight, out)
    return out


@Kernel
def _lenient(
    code: Code, _: Value, scales: View, typical: Value, multiplier: Value, power: Value, out: View
) -> None:
    sizes = Columns.of(scales)
    for at in sizes.registers():
        ratio = (sizes[at, 0].to(DOUBLE) / typical).at_least(1).at_most(3)
        sizes[at, 0] = (sizes[at, 0].to(DOUBLE) * multiplier * _power(ratio, power)).to(sizes.real)
    sizes.store(out)


def _power(base: Value, exponent: Value) -> Value:
    """By two series, for a base from 1 to 3. The C library takes one number at a time."""
    code = base.code
    root = code.intrinsic("sqrt", base)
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


def lenient(scales: Tensor, typical: float, multiplier: float, power: float) -> Tensor:
    """`multiplier * scales * (scales / typical).clamp(1, 3) ** power`."""
    out = torch.empty_like(scales, memory_format=torch.contiguous_format)
    _lenient(1, scales, typical, multiplier, power, out)
    return out


def _by_columns(factor: Tensor, width: int) -> Tensor:
    height = factor.shape[0]
    return torch.empty_strided(
        (height, width), (1, height), dtype=factor.dtype, device=factor.device
    )
