"""The CPU's kernel for many small positive definite systems. Each lane of a register takes one."""

from torch import Tensor

from lrpca.kernels.cpu.codegen.columns import Columns, precision
from lrpca.kernels.cpu.codegen.native import Kernel, by_columns
from lrpca.kernels.cpu.codegen.simd import Code, Pointer, Value, Variable, View


@Kernel
def _solve(code: Code, _: Value, grams: View, targets: View, out: View) -> None:
    """Gauss's elimination on the upper triangle, which is eased as in `gram.eased`."""
    rank, solutions = targets.width, Columns.over(out)
    real, lanes, (eps, tiny) = solutions.real, solutions.lanes, precision(solutions.real)
    # Row i has a register for each column, then its right side, and then its easing.
    system = code.scratch(rank * (rank + 2) * lanes, real)

    def at(i: Value, j: Value) -> Pointer:
        return system + (i * (rank + 2) + j) * lanes

    def get(i: Value, j: Value) -> Value:
        return at(i, j).load(lanes)

    for start in solutions.registers():
        packed, trace = Variable(code.word(0)), code.accumulator(lanes, real)
        for i in code.range(rank):
            for j in code.range(rank, i):
                place = (i * rank + j).where(grams.width.equals(rank * rank), packed.value)
                grams.copy_column(start, place, lanes, at(i, j))
                packed.value += 1
            targets.copy_column(start, i, lanes, at(i, rank))
            trace.value += get(i, i)
        for i in code.range(rank):
            at(i, rank + 1)[0] = get(i, i) * (4 * eps) + trace.value * eps**2 + tiny**0.5
        for k in code.range(rank):
            # Only rounding can take a pivot under its easing.
            at(k, k)[0] = pivot = get(k, k).at_least(0) + get(k, rank + 1)
            for i in code.range(rank, k + 1):
                multiple = get(k, i) / pivot
                for j in code.range(rank + 1, i):
                    at(i, j)[0] = get(i, j) - multiple * get(k, j)
        for back in code.range(rank):
            k = rank - back - 1
            rest = Variable(get(k, rank))
            for j in code.range(rank, k + 1):
                rest.value -= get(k, j) * get(j, rank)
            solutions[start, k] = at(k, rank)[0] = rest.value / get(k, k)


def solve(grams: Tensor, targets: Tensor) -> Tensor:
    """Row k is `gram.inverse(grams[k]) @ targets[k]`.

    A Gram matrix is either r × r, or the rows of its upper triangle end to end.
    """
    out = by_columns(targets, targets.shape[-1])
    _solve.over(targets, 2)(1, grams.flatten(targets.ndim - 1), targets, out)
    return out
