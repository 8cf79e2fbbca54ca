"""A small language for vector code: running Python that uses it writes the LLVM of a kernel.

`for i in code.range(n)` writes a loop, while a plain `for` unrolls. Scalars broadcast to vectors.
Nothing checks bounds.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

from llvmlite import ir

WORD, INDEX, POINTER = ir.IntType(64), ir.IntType(32), ir.PointerType()
DOUBLE = ir.DoubleType()
_CACHE_LINE = 64
# The most numbers that a kernel can report.
RESULTS = 8


def _element(kind: Any) -> Any:
    return kind.element if isinstance(kind, ir.VectorType) else kind


def _shaped_like(kind: Any, element: Any) -> Any:
    return ir.VectorType(element, kind.count) if isinstance(kind, ir.VectorType) else element


def _name(kind: Any) -> str:
    lanes = f"v{kind.count}" if isinstance(kind, ir.VectorType) else ""
    return f"{lanes}{_element(kind).intrinsic_name}"


def bits_of(element: Any) -> int:
    return int(getattr(element, "width", 32 if isinstance(element, ir.FloatType) else 64))


def integer_like(element: Any) -> Any:
    return ir.IntType(bits_of(element))


def _arithmetic(on_integers: str, on_reals: str) -> Any:
    def apply(self: "Value", other: "Operand") -> "Value":
        a, b = self.code.alike(self, other)
        if self.is_integer:
            return Value(self.code, getattr(self.code.builder, on_integers)(a, b))
        return Value(self.code, getattr(self.code.builder, on_reals)(a, b, flags=["contract"]))

    return apply


def _comparison(symbol: str) -> Any:
    def apply(self: "Value", other: "Operand") -> "Value":
        builder = self.code.builder
        compare = builder.icmp_signed if self.is_integer else builder.fcmp_ordered
        return Value(self.code, compare(symbol, *self.code.alike(self, other)))

    return apply


class Value:
    """A number or a vector of them. A comparison with NaN is false."""

    def __init__(self, code: "Code", raw: Any) -> None:
        self.code, self.raw = code, raw
        self.is_integer = isinstance(_element(raw.type), ir.IntType)

    __add__ = __radd__ = _arithmetic("add", "fadd")
    __mul__ = __rmul__ = _arithmetic("mul", "fmul")
    __sub__ = _arithmetic("sub", "fsub")
    __truediv__ = __floordiv__ = _arithmetic("sdiv", "fdiv")
    __and__, __or__, __rshift__ = (_arithmetic(name, "") for name in ("and_", "or_", "lshr"))
    __lt__, __le__, __gt__, __ge__, equals = (_comparison(s) for s in ("<", "<=", ">", ">=", "=="))

    def __bool__(self) -> bool:
        raise TypeError("this is known only when the kernel runs; use `code.when` or `where`")

    def __abs__(self) -> "Value":
        return self.code.intrinsic("fabs", self)

    def where(self, condition: "Value", otherwise: "Operand") -> "Value":
        sides = self.code.alike(self, otherwise)
        return Value(self.code, self.code.builder.select(condition.raw, *sides))

    def at_least(self, other: "Operand") -> "Value":
        """The larger of the two, and `other` where either is NaN. Likewise `at_most`."""
        return self.where(self > other, other)

    def at_most(self, other: "Operand") -> "Value":
        return self.where(self < other, other)

    def with_sign_of(self, other: "Value") -> "Value":
        return self.code.intrinsic("copysign", self, other)

    def to(self, element: Any) -> "Value":
        """Converted to another type of number. Integers are taken as unsigned."""
        source, kind = _element(self.raw.type), _shaped_like(self.raw.type, element)
        if isinstance(element, ir.IntType):
            name = "zext" if bits_of(element) > bits_of(source) else "trunc"
            name = name if self.is_integer else "fptosi"
        elif self.is_integer:
            name = "uitofp"
        else:
            name = "fpext" if bits_of(element) > bits_of(source) else "fptrunc"
        return Value(self.code, getattr(self.code.builder, name)(self.raw, kind))

    def viewed_as(self, element: Any) -> "Value":
        return Value(
            self.code, self.code.builder.bitcast(self.raw, _shaped_like(self.raw.type, element))
        )

    def any(self) -> "Value":
        return self.code.intrinsic("vector.reduce.or", self, result=self.raw.type.element)


Operand = Value | int | float


class Pointer:
    def __init__(self, code: "Code", raw: Any, element: Any) -> None:
        self.code, self.raw, self.element = code, raw, element

    def __add__(self, offset: Operand) -> "Pointer":
        index = [self.code.word(offset).raw]
        moved = self.code.builder.gep(self.raw, index, source_etype=self.element)
        return Pointer(self.code, moved, self.element)

    def load(self, lanes: int | None = None) -> Value:
        kind = self.element if lanes is None else ir.VectorType(self.element, lanes)
        return Value(self.code, self.code.builder.load(self.raw, align=1, typ=kind))

    def load_where(self, mask: Value) -> Value:
        """Zeros in the other lanes, whose memory is not touched."""
        kind = ir.VectorType(self.element, mask.raw.type.count)
        arguments = (self.raw, INDEX(1), mask.raw, kind(None))
        return Value(
            self.code, self.code.call(f"llvm.masked.load.{_name(kind)}.p0", kind, *arguments)
        )

    def store_where(self, mask: Value, value: Value) -> None:
        name = f"llvm.masked.store.{_name(value.raw.type)}.p0"
        self.code.call(name, ir.VoidType(), value.raw, self.raw, INDEX(1), mask.raw)

    def __getitem__(self, offset: Operand) -> Value:
        return (self + offset).load()

    def __setitem__(self, offset: Operand, value: Value) -> None:
        self.code.builder.store(value.raw, (self + offset).raw, align=1)

    def where(self, condition: Value, otherwise: "Pointer") -> "Pointer":
        chosen = self.code.builder.select(condition.raw, self.raw, otherwise.raw)
        return Pointer(self.code, chosen, self.element)

    def viewed_as(self, element: Any) -> "Pointer":
        return Pointer(self.code, self.raw, element)

    def prefetch(self) -> None:
        """Start moving this address into the second-level cache. Any address is safe."""
        self.code.call("llvm.prefetch.p0", ir.VoidType(), self.raw, *map(INDEX, (0, 2, 1)))


class View(NamedTuple):
    """A matrix with any strides. A vector is one with a single column."""

    data: Pointer
    height: Value
    down: Value
    width: Value
    across: Value

    def at(self, i: Operand, k: Operand = 0) -> Pointer:
        return self.data + (self.down * i + self.across * k)

    def where(self, condition: Value, otherwise: "View") -> "View":
        pairs: Any = zip(self, otherwise, strict=True)
        return View(*(own.where(condition, other) for own, other in pairs))

    def copy_column(self, start: Value, k: Operand, count: int, out: Pointer) -> None:
        """Copy `count` entries of column k from row `start` on, with zeros past the last row."""
        code = self.data.code
        with code.either(self.down.equals(1) & (start + count <= self.height)) as (
            whole,
            scattered,
        ):
            with whole:
                out[0] = self.at(start, k).load(count)
            with scattered:
                out[0] = code.constant(0, self.data.element, count)
                for i in code.range((self.height - start).at_most(count)):
                    out[i] = self.at(start + i, k).load()


class Variable:
    """A value that a loop or a branch may replace."""

    def __init__(self, first: Value) -> None:
        self.code, self.kind = first.code, first.raw.type
        builder = self.code.builder
        with builder.goto_entry_block():
            self.slot = builder.alloca(self.kind)
        self.value = first

    @property
    def value(self) -> Value:
        return Value(self.code, self.code.builder.load(self.slot, typ=self.kind))

    @value.setter
    def value(self, new: Value) -> None:
        self.code.builder.store(new.raw, self.slot)


class Code:
    """The body of one function, for a processor with these vector registers."""

    def __init__(self, builder: Any, register_bytes: int, registers: int) -> None:
        self.builder, self.register_bytes, self.registers = builder, register_bytes, registers
        self.results = Pointer(self, builder.function.args[0], DOUBLE)
        self.out_of_memory = builder.append_basic_block()
        self.held: list[Any] = []
        self.progress = (self.results + RESULTS).viewed_as(WORD)
        """The next part, the number of parts, a flag of failure, and how many parts have ended."""

    def take_part(self) -> Value:
        return Value(self, self.builder.atomic_rmw("add", self.progress.raw, WORD(1), "monotonic"))

    def ends_last(self) -> Value:
        """Each part asks once. One gets True, and then sees all that the others wrote before."""
        before = self.builder.atomic_rmw("add", (self.progress + 3).raw, WORD(1), "acq_rel")
        return (Value(self, before) + 1).equals(self.progress[1])

    def table(self, numbers: list[float]) -> Pointer:
        module, kind = self.builder.module, ir.ArrayType(DOUBLE, len(numbers))
        table = ir.GlobalVariable(module, kind, module.get_unique_name("table"))
        table.linkage, table.global_constant, table.initializer = "private", True, kind(numbers)
        return Pointer(self, self.builder.bitcast(table, POINTER), DOUBLE)

    def report(self, *values: Value, first: Operand = 0) -> None:
        """Hand these back to the caller, from this place on."""
        for index, value in enumerate(values):
            self.results[first + index] = value.to(DOUBLE)

    def scratch(self, count: Operand, element: Any) -> Pointer:
        """Memory that begins on a cache line, and lasts until the part ends or asks here again."""
        builder, size = self.builder, self.word(count) * (bits_of(element) // 8) + _CACHE_LINE
        with builder.goto_entry_block():
            self.held.append(builder.alloca(POINTER))
            builder.store(POINTER(None), self.held[-1])
        self.call("free", ir.VoidType(), builder.load(self.held[-1], typ=POINTER))
        raw = self.call("malloc", POINTER, size.raw)
        builder.store(raw, self.held[-1])
        address, granted = Value(self, builder.ptrtoint(raw, WORD)), builder.append_basic_block()
        builder.cbranch(address.equals(0).raw, self.out_of_memory, granted)
        builder.position_at_end(granted)
        return (Pointer(self, raw, ir.IntType(8)) + (address * -1 & _CACHE_LINE - 1)).viewed_as(
            element
        )

    def free_scratch(self) -> None:
        for slot in self.held:
            self.call("free", ir.VoidType(), self.builder.load(slot, typ=POINTER))
            self.builder.store(POINTER(None), slot)

    def zeros(self, count: Operand, element: Any) -> Pointer:
        self.clear(memory := self.scratch(count, element), count)
        return memory

    def clear(self, memory: Pointer, count: Operand) -> None:
        size = self.word(count) * (bits_of(memory.element) // 8)
        self.call("memset", POINTER, memory.raw, INDEX(0), size.raw)

    def copy(self, target: Pointer, source: Pointer, count: Value) -> None:
        self.call(
            "memcpy", POINTER, target.raw, source.raw, (count * (bits_of(source.element) // 8)).raw
        )

    def accumulator(self, lanes: int | None = None, element: Any = DOUBLE) -> Variable:
        return Variable(self.constant(0, element, lanes))

    def total(self, vector: Value) -> Value:
        return Value(self, self.builder.extract_element(self.totals([vector]).raw, INDEX(0)))

    def largest(self, vector: Value) -> Value:
        return self.intrinsic("vector.reduce.fmax", vector, result=vector.raw.type.element)

    def least(self, vector: Value) -> Value:
        return self.intrinsic("vector.reduce.fmin", vector, result=vector.raw.type.element)

    def first_lanes(self, count: Value, lanes: int) -> Value:
        """A mask. `count` may be negative, or more than there are."""
        return self.lane_numbers(lanes) < count.at_most(lanes).to(INDEX)

    def lane_numbers(self, lanes: int) -> Value:
        return Value(self, ir.VectorType(INDEX, lanes)(list(range(lanes))))

    def lanes(self, element: Any) -> int:
        return 8 * self.register_bytes // bits_of(element)

    def constant(self, number: float, element: Any, lanes: int | None = None) -> Value:
        scalar = element(number)
        return Value(self, scalar if lanes is None else ir.VectorType(element, lanes)(scalar))

    def truth(self, value: bool) -> Value:
        return self.constant(value, ir.IntType(1))

    def word(self, number: Operand) -> Value:
        return number if isinstance(number, Value) else self.constant(number, WORD)

    def alike(self, first: Value, second: Operand) -> tuple[Any, Any]:
        """Both in one type, which is a vector if either is."""
        if not isinstance(second, Value):
            second = self.constant(second, _element(first.raw.type))
        a, b = first.raw, second.raw
        if isinstance(a.type, ir.VectorType) == isinstance(b.type, ir.VectorType):
            return a, b
        if isinstance(a.type, ir.VectorType):
            return a, self._splat(b, a.type)
        return self._splat(a, b.type), b

    def _splat(self, scalar: Any, kind: Any) -> Any:
        first = self.builder.insert_element(kind(ir.Undefined), scalar, INDEX(0))
        return self._shuffled([first], [0] * kind.count)

    def _shuffled(self, vectors: list[Any], picks: Any) -> Any:
        order = ir.VectorType(INDEX, len(picks))(list(picks))
        return self.builder.shuffle_vector(vectors[0], vectors[-1], order)

    def totals(self, vectors: list[Value]) -> Value:
        """The vector whose lane k is the sum of the lanes of `vectors[k]`; a power of 2 of them."""
        parts, each = [vector.raw for vector in vectors], vectors[0].raw.type.count
        while each > 1 or len(parts) > 1:
            pairs = [parts[k : k + 2] for k in range(0, len(parts), 2)]
            lanes = range(len(pairs[0]) * parts[0].type.count)
            if each > 1:  # Adding even to odd lanes keeps the order.
                halves = ((self._shuffled(pair, lanes[k::2]) for k in (0, 1)) for pair in pairs)
                parts, each = [(Value(self, a) + Value(self, b)).raw for a, b in halves], each // 2
            else:
                parts = [self._shuffled(pair, lanes) for pair in pairs]
        return Value(self, parts[0])

    def call(self, name: str, result: Any, *arguments: Any) -> Any:
        module, kind = self.builder.module, ir.FunctionType(result, [x.type for x in arguments])
        return self.builder.call(
            module.globals.get(name) or ir.Function(module, kind, name), arguments
        )

    def intrinsic(self, name: str, *values: Value, result: Any = None) -> Value:
        kind = values[0].raw.type
        name = f"llvm.{name}.{_name(kind)}"
        return Value(self, self.call(name, result or kind, *(value.raw for value in values)))

    def when(self, condition: Value) -> AbstractContextManager[Any]:
        return self.builder.if_then(condition.raw)

    def either(self, condition: Value) -> AbstractContextManager[Any]:
        return self.builder.if_else(condition.raw)

    def while_true(self, condition: Variable) -> Iterator[None]:
        test, body, after = (self.builder.append_basic_block() for _ in range(3))
        self.builder.branch(test)
        self.builder.position_at_end(test)
        self.builder.cbranch(condition.value.raw, body, after)
        self.builder.position_at_end(body)
        yield
        self.builder.branch(test)
        self.builder.position_at_end(after)

    def range(self, stop: Operand, start: Operand = 0, step: Operand = 1) -> Iterator[Value]:
        index = Variable(self.word(start))
        going = Variable(index.value < stop)
        for _ in self.while_true(going):
            yield index.value
            index.value += step
            going.value = index.value < stop
