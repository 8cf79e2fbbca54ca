"""What the forward and the backward kernel both do with a tile."""

import triton
import triton.language as tl

from lrpca.kernels.cuda import grid

# The pipelining of more stages would load a partial sum before the previous tile has stored it.
OPTIONS = {"num_warps": 4, "num_stages": 1, "enable_fp_fusion": True}

TILE = tl.constexpr(grid.TILE)
# The least size that `tl.dot` takes. Widths are walked in chunks of it, padded with zeros.
_CHUNK = tl.constexpr(16)


@triton.jit
def _chunk(
    base: tl.tensor, first: tl.tensor, end: tl.tensor, at: tl.tensor, width: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    """Pointers to a tile's lines in one chunk of a table `width` wide, and which of them exist."""
    line, k = tl.arange(0, TILE)[:, None], at + tl.arange(0, _CHUNK)[None, :]
    exists = (line < end - first) & (k < width)
    return base + tl.cast(first, tl.int64) * width + (line * width + k), exists


@triton.jit
def add_product(
    tile: tl.tensor,
    table: tl.tensor,
    sums: tl.tensor,
    width: tl.tensor,
    own: tl.tensor,
    own_end: tl.tensor,
    other: tl.tensor,
    other_end: tl.tensor,
) -> None:
    """`sums[own:own_end] += tile @ table[other:other_end]`, as far as the tile reaches."""
    for at in range(0, width, _CHUNK):
        source, readable = _chunk(table, other, other_end, at, width)
        product = tl.dot(tile, tl.load(source, readable, 0.0), input_precision="ieee")
        target, writable = _chunk(sums, own, own_end, at, width)
        tl.store(target, tl.load(target, writable, 0.0) + product, writable)


@triton.jit
def less_product(
    tile: tl.tensor,
    left: tl.tensor,
    right: tl.tensor,
    width: tl.tensor,
    i: tl.tensor,
    m: tl.tensor,
    j: tl.tensor,
    n: tl.tensor,
) -> tl.tensor:
    """`tile - left[i:m] @ right[j:n].T`, as far as the tile reaches."""
    for at in range(0, width, _CHUNK):
        of_rows, in_rows = _chunk(left, i, m, at, width)
        of_cols, in_cols = _chunk(right, j, n, at, width)
        tile -= tl.dot(
            tl.load(of_rows, in_rows, 0.0),
            tl.trans(tl.load(of_cols, in_cols, 0.0)),
            input_precision="ieee",
        )
    return tile


@triton.jit
def read(
    values: tl.tensor,
    mask: tl.tensor,
    masked: tl.tensor,
    i: tl.tensor,
    m: tl.tensor,
    j: tl.tensor,
    n: tl.tensor,
) -> tuple[tl.tensor, tl.tensor]:
    """The tile at (i, j), and which of its entries exist and are not masked."""
    offsets, present = places(i, m, j, n)
    if masked:
        present &= tl.load(mask + offsets, present, 0) != 0
    return tl.load(values + offsets, present, 0), present


@triton.jit
def places(i: tl.tensor, m: tl.tensor, j: tl.tensor, n: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    """Where a tile's entries are stored, and which exist."""
    rows, cols = i + tl.arange(0, TILE), j + tl.arange(0, TILE)
    offsets = rows.to(tl.int64)[:, None] * n + cols[None, :]
    return offsets, (rows < m)[:, None] & (cols < n)[None, :]


@triton.jit
def lines(numbers: tl.tensor, first: tl.tensor, end: tl.tensor) -> tl.tensor:
    at = first + tl.arange(0, TILE)
    return tl.load(numbers + at, at < end, 1.0)
