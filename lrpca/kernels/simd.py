"""A Numba type for a tile of ROWS × lanes numbers that lives in vector registers.

LLVM's auto-vectoriser gives up on a loop whose rank is known only at run time. Spelling out the
vectors lets one compiled kernel serve every rank at the full width of the host's registers.

Every array here is C-contiguous, and nothing checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import config, extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

ROWS = 8
# Callers leave out the first argument of an intrinsic, which its annotations do not know.
intrinsic: Any = extending.intrinsic


def _register_bytes() -> int:
    features = getattr(config, "CPU_FEATURES", None)
    if features is None:
        features = binding.get_host_cpu_features().flatten()
    flags = features.split(",")
    return 64 if "+avx512f" in flags else 32 if "+avx" in flags else 16


REGISTER_BYTES = _register_bytes()
_I32 = ir.IntType(32)


class Tile(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = REGISTER_BYTES * 8 // dtype.bitwidth
        scalar = ir.FloatType() if dtype.bitwidth == 32 else ir.DoubleType()
        self.vector = ir.VectorType(scalar, self.lanes)
        super().__init__(name=f"Tile({dtype})")


@register_model(Tile)
class _TileModel(models.PrimitiveModel):
    def __init__(self, manager: Any, tile: Tile) -> None:
        super().__init__(manager, tile, ir.ArrayType(tile.vector, ROWS))


def _rows(builder: Any, tile: Any) -> list[Any]:
    return [builder.extract_value(tile, row) for row in range(ROWS)]


def _splat(builder: Any, scalar: Any, lanes: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, lanes), ir.Undefined)
    first = builder.insert_element(empty, scalar, _I32(0))
    return builder.shuffle_vector(first, empty, ir.Constant(ir.VectorType(_I32, lanes), None))


def _address(context: Any, builder: Any, signature: Any, args: Any, down: int = 0) -> Any:
    """The address of `array[i + down, j]`, for an intrinsic that begins with (array, i, j)."""
    array = context.make_array(signature.args[0])(context, builder, args[0])
    i, j = (context.cast(builder, args[k], signature.args[k], types.intp) for k in (1, 2))
    row = builder.mul(builder.add(i, i.type(down)), builder.extract_value(array.shape, 1))
    return builder.gep(array.data, [builder.add(row, j)], inbounds=True)


def _load(builder: Any, address: Any, vector: Any) -> Any:
    return builder.load(builder.bitcast(address, vector.as_pointer()), align=1, typ=vector)


def _store(builder: Any, address: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(address, value.type.as_pointer()), align=1)


def _call(builder: Any, name: str, result: Any, args: list[Any], **options: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args, **options)


def _suffix(vector: Any) -> str:
    return f"v{vector.count}{vector.element.intrinsic_name}"


@intrinsic
def lane_count(typing: Any, like: Any) -> Any:
    """The width of a tile in the dtype of the array `like`, as a compile-time constant."""
    lanes = Tile(like.dtype).lanes
    return types.intp(like), lambda context, *_: context.get_constant(types.intp, lanes)


@intrinsic
def load(typing: Any, array: Any, i: Any, j: Any, like: Any) -> Any:
    """The tile at `array[i, j]`, converted to the dtype of the array `like`."""
    tile = Tile(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        stored = ir.VectorType(context.get_data_type(array.dtype), tile.lanes)
        rows = []
        for down in range(ROWS):
            row = _load(builder, _address(context, builder, signature, args, down), stored)
            rows.append(row if stored == tile.vector else builder.uitofp(row, tile.vector))
        return cgutils.pack_array(builder, rows)

    return tile(array, i, j, like), generate


@intrinsic
def store(typing: Any, array: Any, i: Any, j: Any, tile: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        addresses = [_address(context, builder, signature, args, down) for down in range(ROWS)]
        for address, row in zip(addresses, _rows(builder, args[3]), strict=True):
            _store(builder, address, row)

    return types.void(array, i, j, tile), generate


@intrinsic
def prefetch(typing: Any, array: Any, i: Any, j: Any) -> Any:
    """Start moving the tile at `array[i, j]` into the second-level cache. Any address is safe."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for down in range(ROWS):
            address = _address(context, builder, signature, args, down)
            address = builder.bitcast(address, cgutils.voidptr_t)
            _call(builder, "llvm.prefetch.p0", ir.VoidType(), [address, _I32(0), _I32(2), _I32(1)])

    return types.void(array, i, j), generate


@intrinsic
def across(typing: Any, array: Any, i: Any, j: Any) -> Any:
    """The tile with `array[i, j : j + lanes]` in every row."""
    tile = Tile(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        row = _load(builder, _address(context, builder, signature, args), tile.vector)
        return cgutils.pack_array(builder, [row] * ROWS)

    return tile(array, i, j), generate


@intrinsic
def down(typing: Any, array: Any, i: Any, j: Any) -> Any:
    """The tile with `array[i, j : j + ROWS]` in every column."""
    tile = Tile(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        first = _address(context, builder, signature, args)
        scalars = [builder.load(builder.gep(first, [_I32(row)])) for row in range(ROWS)]
        return cgutils.pack_array(builder, [_splat(builder, x, tile.lanes) for x in scalars])

    return tile(array, i, j), generate


@intrinsic
def fill(typing: Any, value: Any, like: Any) -> Any:
    """The tile with `value` everywhere, in the dtype of the array `like`."""
    tile = Tile(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scalar = context.cast(builder, args[0], value, like.dtype)
        return cgutils.pack_array(builder, [_splat(builder, scalar, tile.lanes)] * ROWS)

    return tile(value, like), generate


@intrinsic
def add_column_dots(typing: Any, array: Any, i: Any, j: Any, first: Any, second: Any) -> Any:
    """Add the column sums of `first * second` to `array[i, j : j + lanes]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args)
        total = _load(builder, address, first.vector)
        for a, b in zip(_rows(builder, args[3]), _rows(builder, args[4]), strict=True):
            total = builder.fadd(total, builder.fmul(a, b, flags=["contract"]), flags=["contract"])
        _store(builder, address, total)

    return types.void(array, i, j, first, second), generate


@intrinsic
def add_row_sums(typing: Any, array: Any, i: Any, j: Any, tile: Any) -> Any:
    """Add the row sums of `tile` to `array[i, j : j + ROWS]`."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        # Adding even to odd lanes halves the vectors at each round and keeps the rows in order.
        sums = _rows(builder, args[3])
        while len(sums) > 1 or sums[0].type.count > ROWS:
            sums = [_add_neighbours(builder, sums[k : k + 2]) for k in range(0, len(sums), 2)]
        address = _address(context, builder, signature, args)
        _store(builder, address, builder.fadd(_load(builder, address, sums[0].type), sums[0]))

    return types.void(array, i, j, tile), generate


def _add_neighbours(builder: Any, vectors: list[Any]) -> Any:
    """Join one or two vectors and add neighbouring lanes, while that leaves a lane for each row."""
    lanes = vectors[0].type.count * len(vectors)

    def pick(indices: range) -> Any:
        chosen = ir.Constant(ir.VectorType(_I32, len(indices)), list(indices))
        return builder.shuffle_vector(vectors[0], vectors[-1], chosen)

    return builder.fadd(pick(range(0, lanes, 2)), pick(range(1, lanes, 2)))


def _elementwise(emit: Callable[..., Any], *tiles: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        columns = zip(*(_rows(builder, arg) for arg in args), strict=True)
        return cgutils.pack_array(builder, [emit(builder, *vectors) for vectors in columns])

    return tiles[0](*tiles), generate


@intrinsic
def where_at_most(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """`then` where a <= b, and `otherwise` elsewhere, which includes where either is NaN."""

    def emit(builder: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<=", a, b), then, otherwise)

    return _elementwise(emit, a, b, then, otherwise)


@intrinsic
def maximum(typing: Any, a: Any, b: Any) -> Any:
    """The larger of the two, and `b` where either is NaN."""
    return _elementwise(lambda ir, a, b: ir.select(ir.fcmp_ordered(">", a, b), a, b), a, b)


@intrinsic
def minimum(typing: Any, a: Any, b: Any) -> Any:
    """The smaller of the two, and `b` where either is NaN."""
    return _elementwise(lambda ir, a, b: ir.select(ir.fcmp_ordered("<", a, b), a, b), a, b)


@intrinsic
def magnitude(typing: Any, a: Any) -> Any:
    return _elementwise(lambda ir, a: _call(ir, f"llvm.fabs.{_suffix(a.type)}", a.type, [a]), a)


def _define(symbol: Callable[..., Any], instruction: str, flags: list[str]) -> None:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return _elementwise(lambda ir, a, b: getattr(ir, instruction)(a, b, flags=flags), a, b)

    @overload(symbol)
    def on_tiles(a, b):  # type: ignore[no-untyped-def]  # Numba wants the lambda's signature.
        return (lambda a, b: apply(a, b)) if isinstance(a, Tile) and a == b else None


_define(operator.add, "fadd", ["contract"])
_define(operator.sub, "fsub", ["contract"])
_define(operator.mul, "fmul", ["contract"])
_define(operator.truediv, "fdiv", ["arcp", "afn", "ninf"])
