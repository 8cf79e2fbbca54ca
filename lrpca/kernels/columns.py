"""Thin matrices and their small companions, as the CPU's kernels write code for them."""

from collections.abc import Iterator

from lrpca.kernels.simd import (
    DOUBLE,
    Code,
    Operand,
    Value,
    Variable,
    View,
    bits_of,
    integer_like,
)


class Square:
    """A small matrix in float64."""

    def __init__(self, code: Code, size: Value) -> None:
        self.code, self.size, self.data = code, size, code.scratch(size * size, DOUBLE)

    def __getitem__(self, at: tuple[Value, Value]) -> Value:
        return self.data[at[0] * self.size + at[1]]

    def __setitem__(self, at: tuple[Value, Value], value: Value) -> None:
        self.data[at[0] * self.size + at[1]] = value

    def places(self) -> Iterator[tuple[Value, Value]]:
        for i in self.code.range(self.size):
            for j in self.code.range(self.size):
                yield i, j

    def trace(self) -> Value:
        total = self.code.accumulator()
        for i in self.code.range(self.size):
            total.value += self[i, i]
        return total.value

    def set_product(self, first: "Square", second: "Square") -> None:
        for i, j in self.places():
            total = self.code.accumulator()
            for k in self.code.range(self.size):
                total.value += first[i, k] * second[k, j]
            self[i, j] = total.value

    def invert(self, eps: float, tiny: float) -> None:
        """In place, for a Gram matrix, eased away from singular as `factors.inverse` does it."""
        code, least = self.code, self.trace() * eps**2 + tiny**0.5
        for i in code.range(self.size):
            self[i, i] = self[i, i] * (1 + 4 * eps) + least
        for k in code.range(self.size):
            scale = code.constant(1, DOUBLE) / self[k, k].at_least(least)
            self[k, k] = code.constant(1, DOUBLE)
            for j in code.range(self.size):
                self[k, j] *= scale
            for i in code.range(self.size):
                with code.when((i < k) | (i > k)):
                    multiple, self[i, k] = self[i, k], code.constant(0, DOUBLE)
                    for j in code.range(self.size):
                        self[i, j] -= multiple * self[k, j]


class Columns:
    """A thin matrix in scratch memory. Each column is padded to whole registers."""

    def __init__(self, like: View, width: Operand) -> None:
        self.code, self.real, self.height = like.data.code, like.data.element, like.height
        self.lanes, self.width = self.code.lanes(self.real), self.code.word(width)
        self.padded = (self.height + (self.lanes - 1)) // self.lanes * self.lanes
        self.data = self.code.scratch(self.padded * width, self.real)

    @staticmethod
    def of(view: View) -> "Columns":
        """A copy, with zeros for padding."""
        copy = Columns(view, view.width)
        for k in copy.code.range(view.width):
            for at in copy.registers():
                view.copy_column(at, k, copy.lanes, copy.data + (copy.padded * k + at))
        return copy

    def registers(self) -> Iterator[Value]:
        return self.code.range(self.padded, 0, self.lanes)

    def __getitem__(self, place: tuple[Value, Operand]) -> Value:
        return (self.data + (self.padded * place[1] + place[0])).load(self.lanes)

    def __setitem__(self, place: tuple[Value, Operand], value: Value) -> None:
        self.data[self.padded * place[1] + place[0]] = value

    def entry(self, i: Value) -> Value:
        """Of the first column."""
        return self.data[i]

    def fill_padding(self, value: float) -> None:
        """Of the first column."""
        for i in self.code.range(self.padded, self.height):
            self.data[i] = self.code.constant(value, self.real)

    def store(self, view: View) -> None:
        """`view` must be stored by columns."""
        for k in self.code.range(self.width):
            self.code.copy(view.at(0, k), self.data + self.padded * k, self.height)

    def cross(self, other: "Columns", out: Square) -> None:
        """`self.T @ other`. The padding of one of them must be zero, and of the other finite."""
        for i, j in out.places():
            total = self.code.accumulator(self.lanes)
            for at in self.registers():
                total.value += self[at, i].to(DOUBLE) * other[at, j].to(DOUBLE)
            out[i, j] = self.code.total(total.value)

    def times(self, matrix: Square, at: Value, k: Value) -> Value:
        """A register of column k of `self @ matrix`."""
        total = self.code.accumulator(self.lanes, self.real)
        for j in self.code.range(self.width):
            total.value += self[at, j] * matrix[j, k].to(self.real)
        return total.value

    def smallest(self, order: Value) -> Value:
        """In a first column with no negative entry, the one that has `order` others under it."""
        code, integer = self.code, integer_like(self.real)
        self.fill_padding(float("inf"))
        keys, floor = self.data.viewed_as(integer), Variable(code.constant(0, integer))
        for place in code.range(bits_of(integer) - 1):
            bit = code.constant(1 << (bits_of(integer) - 2), integer) >> place.to(integer)
            count = code.accumulator(self.lanes, integer)
            for at in self.registers():
                under = (keys + at).load(self.lanes) < (floor.value | bit)
                count.value = (count.value + 1).where(under, count.value)
            fits = code.total(count.value) <= order.to(integer)
            floor.value = (floor.value | bit).where(fits, floor.value)
        return floor.value.viewed_as(self.real)
