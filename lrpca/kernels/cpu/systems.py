"""The CPU's kernel for many small positive definite systems. Each lane of a register takes one."""

from typing import Any

from torch import Tensor

from lrpca.kernels.cpu.codegen.columns import Columns, precision
from lrpca.kernels.cpu.codegen.native import Kernel, by_columns
from lrpca.kernels.cpu.codegen.simd import Code, Pointer, Value, Variable, View


class _Systems:
    """A symmetric r × r system in each lane. It holds the upper triangle, then the right side."""

    def __init__(self, rank: Value, real: Any) -> None:
        self.code, self.rank, self.real, self.lanes = rank.code, rank, real, rank.code.lanes(real)
        self.data = self.code.scratch(rank * (rank + 1) * self.lanes, real)

    def at(self, place: tuple[Value, Value]) -> Pointer:
        return self.data + (place[0] * (self.rank + 1) + place[1]) * self.lanes

    def __getitem__(self, place: tuple[Value, Value]) -> Value:
        return self.at(place).load(self.lanes)

    def __setitem__(self, place: tuple[Value, Value], value: Value) -> None:
        self.at(place)[0] = value

    def solve(self) -> None:
        """The solution replaces the right side. It is eased as in `gram.eased`."""
        code, rank, (eps, tiny) = self.code, self.rank, precision(self.real)
        trace = code.accumulator(self.lanes, self.real)
        for k in code.range(rank):
            trace.value += self[k, k]
        least = trace.value * eps**2 + tiny**0.5
        for k in code.range(rank):
            self[k, k] = self[k, k] * (1 + 4 * eps) + least
        for k in code.range(rank):
            self[k, k] = self[k, k].at_least(least)
            for i in code.range(rank, k + 1):
                multiple = self[k, i] / self[k, k]
                for j in code.range(rank + 1, i):
                    self[i, j] -= multiple * self[k, j]
        for back in code.range(rank):
            k = rank - back - 1
            for j in code.range(rank, k + 1):
                self[k, rank] -= self[k, j] * self[j, rank]
            self[k, rank] /= self[k, k]


@Kernel
def _solve(code: Code, _: Value, grams: View, targets: View, out: View) -> None:
    rank, solutions = targets.width, Columns.over(out)
    systems = _Systems(rank, solutions.real)
    for at in solutions.registers():
        packed = Variable(code.word(0))
        for i in code.range(rank):
            for j in code.range(rank, i):
                place = (i * rank + j).where(grams.width.equals(rank * rank), packed.value)
                grams.copy_column(at, place, systems.lanes, systems.at((i, j)))
                packed.value += 1
            targets.copy_column(at, i, systems.lanes, systems.at((i, rank)))
        systems.solve()
        for k in code.range(rank):
            solutions[at, k] = systems[k, rank]


def solve(grams: Tensor, targets: Tensor) -> Tensor:
    """Row k is `gram.inverse(grams[k]) @ targets[k]`.

    A Gram matrix is either r × r, or the rows of its upper triangle end to end.
    """
    out = by_columns(targets, targets.shape[-1])
    _solve.over(targets, 2)(1, grams.flatten(targets.ndim - 1), targets, out)
    return out
