"""The CPU's kernels for what `kernels.thin` defines."""

from torch import Tensor

from lrpca.kernels.cpu.codegen.columns import Columns, Square, precision
from lrpca.kernels.cpu.codegen.native import Kernel, Sides, by_columns, is_any, room_like
from lrpca.kernels.cpu.codegen.simd import DOUBLE, Code, Value, Variable, View
from lrpca.kernels.reference.thin import LEAST_SQUARE
from lrpca.kernels.scalars import Scalar
from lrpca.kernels.spec import Pair

# The power that this reaches leaves an eigenvalue right to a few percent, even if all are equal.
_SQUARINGS = 8
# A column is independent of those before it if so many roundings of its length are left of it.
_INDEPENDENT = 100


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
    """Reports the three norms, and the smallest singular value."""
    grams, crosses, steps = ([Square(code, left.width) for _ in range(2)] for _ in range(3))
    moved = compared > 0
    for side, (new, old) in enumerate(((left, old_left), (right, old_right))):
        factor = Columns.of(new)
        factor.cross(factor, grams[side])
        with code.when(moved):
            before, step = Columns.of(old), Columns.like(factor, factor.width)
            for k in code.range(factor.width):
                for at in factor.registers():
                    step[at, k] = factor[at, k] - before[at, k]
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
    largest = _largest_eigenvalue(steps[0])
    weakest = (code.constant(1, DOUBLE) / code.intrinsic("sqrt", largest)).where(largest > 0, 0)
    code.report(energy.value, change.value, uncancelled.value, weakest)


def compare_factors(new: Pair, old: Pair | None) -> tuple[Scalar, ...]:
    return _compare.over(new.rows, 2)(1, int(old is not None), *new, *(old or new))[:4]


@Kernel
def _qr(code: Code, _: Value, matrix: View, out: View, triangle: View) -> None:
    """Gram-Schmidt, twice over, which is as orthogonal as Householder's while columns are left."""
    given, basis = Columns.of(matrix), Columns.over(out)
    eps, tiny = precision(given.real)
    code.clear(triangle.data, triangle.height * triangle.width)
    for k in code.range(given.width):
        for at in given.registers():
            basis[at, k] = given[at, k]
        least = (basis.dot(k, basis, k) * (_INDEPENDENT * eps) ** 2).at_least(tiny)
        for _ in code.range(2):
            for j in code.range(k):
                overlap = basis.dot(j, basis, k).to(basis.real)
                triangle.at(j, k)[0] += overlap
                for at in basis.registers():
                    basis[at, k] -= basis[at, j] * overlap
        square = basis.dot(k, basis, k)
        code.results[0] += code.constant(0, DOUBLE).where(square > least, 1)
        triangle.at(k, k)[0] = length = code.intrinsic("sqrt", square).to(basis.real)
        for at in basis.registers():
            basis[at, k] /= length


def qr(matrix: Tensor) -> tuple[Tensor, Tensor] | None:
    """The triangle's diagonal is positive. None if some columns are not clearly independent."""
    *batch, height, width = matrix.shape
    found = by_columns(matrix, width), matrix.new_empty(*batch, width, width)
    return None if width > height or is_any(_qr.over(matrix, 2)(1, matrix, *found)[0]) else found


@Kernel
def _shrinking_gains(code: Code, side: Value, factors: Sides, least: Sides, out: Sides) -> None:
    own, floor, gains = Columns.of(factors[side]), Columns.of(least[side]), Columns.over(out[side])
    other, other_gain = Columns.of(factors.other(side)), Columns.of(least.other(side))
    scaled, gram = Columns.like(other, other.width), Square(code, other.width)
    for k in code.range(other.width):
        for at in other.registers():
            scaled[at, k] = other[at, k] * other_gain[at, 0]
    scaled.cross(scaled, gram)
    for at in own.registers():
        square = code.accumulator(own.lanes, own.real)
        for k in code.range(own.width):
            square.value += own.times(gram, at, k) * own[at, k]
        gains[at, 0] = square.value.at_least(LEAST_SQUARE)
    median = gains.smallest((own.height - 1) // 2)
    for at in own.registers():
        gains[at, 0] = (
            code.intrinsic("sqrt", median / gains[at, 0]).at_most(1).at_least(floor[at, 0])
        )


def shrinking_gains(factors: Pair, least: Pair) -> Pair:
    out = Pair(room_like(least.rows), room_like(least.cols))
    _shrinking_gains.over(least.rows, 1).on_each_side(factors, least, out)
    return out
