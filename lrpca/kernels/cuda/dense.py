"""The fused pass for CUDA devices: each entry is read once, and nothing of size m × n is written.

A program walks the tiles in which its slab of rows meets its panel of columns. It adds to partial
sums that no other program touches, so there are no atomics and results repeat from run to run.
Sizes, widths, the mask and the shape are run-time arguments, so each dtype is compiled once.
"""

import math
from collections.abc import Sequence

import torch
import triton
import triton.language as tl
from torch import Tensor

from lrpca.kernels.cuda import tiles
from lrpca.kernels.cuda.grid import grid_for
from lrpca.kernels.cuda.tiles import OPTIONS, TILE, add_product, lines
from lrpca.kernels.spec import FARTHEST_RATIO, Influence, Matrix, Pair, Sums

_FARTHEST_RATIO = tl.constexpr(FARTHEST_RATIO)


@triton.jit
def _pull_and_weight(
    residual: tl.tensor, threshold: tl.tensor, softness: tl.tensor, smooth: tl.tensor
) -> tuple[tl.tensor, tl.tensor]:
    if smooth:
        counts = tl.abs(residual) < threshold * _FARTHEST_RATIO
        counted = tl.where(counts, residual, 0.0)
        size = tl.abs(counted / threshold)
        cube = size * size * size
        top = 1 + softness * cube
        weight = tl.where(counts, top / (top + cube * size), 0.0)
        pull = weight * counted
    else:
        inside = tl.abs(residual) <= threshold
        weight = inside.to(residual.dtype)
        pull = tl.where(inside, residual, softness * tl.where(residual < 0, -threshold, threshold))
    return pull, weight


# Triton would otherwise compile again for each pattern of alignments, ones and multiples of 16.
@triton.jit(do_not_specialize=range(26))
def kernel(
    values: tl.tensor,
    mask: tl.tensor,
    softness: tl.tensor,
    row_gain: tl.tensor,
    col_gain: tl.tensor,
    row_threshold: tl.tensor,
    col_threshold: tl.tensor,
    left: tl.tensor,
    right: tl.tensor,
    row_probes: tl.tensor,
    col_probes: tl.tensor,
    row_features: tl.tensor,
    col_features: tl.tensor,
    row_pulls: tl.tensor,
    col_pulls: tl.tensor,
    row_weights: tl.tensor,
    col_weights: tl.tensor,
    row_pull_width: tl.tensor,
    col_pull_width: tl.tensor,
    row_weight_width: tl.tensor,
    col_weight_width: tl.tensor,
    m: tl.tensor,
    n: tl.tensor,
    rank: tl.tensor,
    masked: tl.tensor,
    smooth: tl.tensor,
) -> None:
    member, slab, panel = tl.program_id(0).to(tl.int64), tl.program_id(1), tl.program_id(2)
    # The lines of the matrices before this one; and before those, of other programs' sums.
    top, first = member * m, member * n
    rows_before = (panel.to(tl.int64) * tl.num_programs(0) + member) * m
    cols_before = (slab.to(tl.int64) * tl.num_programs(0) + member) * n
    values, mask, softness = values + top * n, mask + top * n, tl.load(softness + member)
    row_gain, row_threshold, left = row_gain + top, row_threshold + top, left + top * rank
    col_gain, col_threshold, right = col_gain + first, col_threshold + first, right + first * rank
    row_probes, col_probes = row_probes + top * col_pull_width, col_probes + first * row_pull_width
    row_features += top * col_weight_width
    col_features += first * row_weight_width
    row_pulls += rows_before * row_pull_width
    row_weights += rows_before * row_weight_width
    col_pulls += cols_before * col_pull_width
    col_weights += cols_before * col_weight_width
    for i in range(slab * TILE, m, tl.num_programs(1) * TILE):
        for j in range(panel * TILE, n, tl.num_programs(2) * TILE):
            stored, present = tiles.read(values, mask, masked, i, m, j, n)
            data = stored * lines(row_gain, i, m)[:, None] * lines(col_gain, j, n)[None, :]
            residual = tiles.less_product(data, left, right, rank, i, m, j, n)
            present &= residual == residual
            threshold = tl.maximum(
                lines(row_threshold, i, m)[:, None], lines(col_threshold, j, n)[None, :]
            )
            pull, weight = _pull_and_weight(residual, threshold, softness, smooth != 0)
            pull, weight = tl.where(present, pull, 0.0), tl.where(present, weight, 0.0)

            add_product(pull, col_probes, row_pulls, row_pull_width, i, m, j, n)
            add_product(tl.trans(pull), row_probes, col_pulls, col_pull_width, j, n, i, m)
            add_product(weight, col_features, row_weights, row_weight_width, i, m, j, n)
            add_product(tl.trans(weight), row_features, col_weights, col_weight_width, j, n, i, m)
            # Another thread may load, for the next tile, a sum that this one has just stored.
            tl.debug_barrier()


def sweep(
    matrix: Matrix, factors: Pair, influence: Influence, probes: Pair, features: Pair
) -> Sums:
    """The pass over matrices that are contiguous by rows. It never waits for the device."""
    with torch.cuda.device_of(matrix.values):
        grid, arguments, partial = prepare(matrix, factors, influence, probes, features)
        kernel[grid](*arguments, **OPTIONS)
    sums = [parts.sum(0) for parts in partial]
    return Sums(Pair(*sums[:2]), Pair(*sums[2:]))


def prepare(
    matrix: Matrix, factors: Pair, influence: Influence, probes: Pair, features: Pair
) -> tuple[tuple[int, int, int], list[Tensor | int], list[Tensor]]:
    """The kernel's grid and arguments, and the partial sums among them."""
    widths = [x.shape[-1] for x in (*probes.swap(), *features.swap())]
    grid, partial = plan(matrix, widths)
    tensors, settings = shared_arguments(matrix, factors, influence, probes, features)
    return grid, [*tensors, *partial, *widths, *settings], partial


def plan(matrix: Matrix, widths: Sequence[int]) -> tuple[tuple[int, int, int], list[Tensor]]:
    """The grid, and zeros for partial sums of these widths: of rows and of columns in turn."""
    *batch, m, n = matrix.values.shape
    slabs, panels, _ = grid_for(m, n, sum(widths[::2]), sum(widths[1::2]), math.prod(batch))
    heads = (panels, *batch, m), (slabs, *batch, n)
    shapes = [(*heads[k % 2], width) for k, width in enumerate(widths)]
    sizes = [math.prod(shape) for shape in shapes]
    parts = matrix.gain.rows.new_zeros(sum(sizes)).split(sizes)  # One launch in all.
    return (math.prod(batch), slabs, panels), list(map(Tensor.view, parts, shapes))


def shared_arguments(
    matrix: Matrix, factors: Pair, influence: Influence, *others: Pair
) -> tuple[list[Tensor], list[int]]:
    """Those that both kernels begin with, and those that they end with."""
    like, softness = matrix.gain.rows, influence.softness
    softness = softness.to(like) if isinstance(softness, Tensor) else like.new_full((), softness)
    softness = softness.reshape(-1).expand(math.prod(like.shape[:-1])).contiguous()
    mask = like.new_empty(1, dtype=torch.bool) if matrix.mask is None else matrix.mask
    pairs = (matrix.gain, influence.threshold, factors, *others)
    tables = [side.contiguous() for pair in pairs for side in pair]
    flags = [int(matrix.mask is not None), int(influence.shape == "smooth")]
    sizes = [*matrix.values.shape[-2:], factors.rows.shape[-1]]
    return [matrix.values, mask.view(torch.uint8), softness, *tables], [*sizes, *flags]
