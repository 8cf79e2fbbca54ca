"""The backward pass for CUDA devices, derived by hand, on the grid of the forward pass."""

import torch
import triton
import triton.language as tl
from torch import Tensor

from lrpca.kernels.cuda import dense, tiles
from lrpca.kernels.cuda.tiles import TILE, add_product, less_product, lines
from lrpca.kernels.reference.dense import through_gains
from lrpca.kernels.spec import FARTHEST_RATIO, LARGEST_RATIO, Gradients, Influence, Matrix, Pair

# It holds three tiles where the forward pass holds one.
OPTIONS = tiles.OPTIONS | {"num_warps": 8}

_FARTHEST_RATIO, _LARGEST_RATIO = tl.constexpr(FARTHEST_RATIO), tl.constexpr(LARGEST_RATIO)


@triton.jit
def _through_influence(
    residual: tl.tensor,
    threshold: tl.tensor,
    softness: tl.tensor,
    smooth: tl.tensor,
    d_pull: tl.tensor,
    d_weight: tl.tensor,
) -> tuple[tl.tensor, tl.tensor, tl.tensor]:
    """From the gradients of ψ and w, those of the residual, the threshold and the softness."""
    if smooth:
        counts = tl.abs(residual) < threshold * _FARTHEST_RATIO
        near = tl.abs(residual) <= threshold * _LARGEST_RATIO
        far = tl.where(residual < 0, -_LARGEST_RATIO, _LARGEST_RATIO).to(residual.dtype)
        ratio = tl.where(near, residual / threshold, far)
        cube = tl.abs(ratio) * ratio * ratio
        inverse = tl.where(counts, 1 / (1 + softness * cube + cube * tl.abs(ratio)), 0.0)
        direct = d_pull * (1 + softness * cube) * inverse
        d_w = d_pull * ratio * threshold + d_weight
        # This times `ratio` is the gradient that reaches the residual through its weight.
        slope = -d_w * (4 + softness * cube) * inverse * (ratio * ratio * inverse) / threshold
        d_residual = tl.where(near, direct + slope * ratio, 0.0)
        d_threshold = tl.where(near, -slope * ratio, direct) * ratio
        d_softness = d_w * (cube * tl.abs(ratio) * inverse) * (cube * inverse)
    else:
        inside = tl.abs(residual) <= threshold
        outward = tl.where(inside, 0.0, tl.where(residual < 0, -d_pull, d_pull))
        d_residual = tl.where(inside, d_pull, 0.0)
        d_threshold = softness * outward
        d_softness = tl.where(inside, 0.0, threshold * outward)
    return d_residual, d_threshold, d_softness


@triton.jit
def _add(sums: tl.tensor, first: tl.tensor, end: tl.tensor, terms: tl.tensor) -> None:
    at = first + tl.arange(0, TILE)
    tl.store(sums + at, tl.load(sums + at, at < end, 0.0) + terms, at < end)


@triton.jit(do_not_specialize=range(27))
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
    row_pulls: tl.tensor,
    col_pulls: tl.tensor,
    row_weights: tl.tensor,
    col_weights: tl.tensor,
    d_residuals: tl.tensor,
    d_row_threshold: tl.tensor,
    d_col_threshold: tl.tensor,
    d_left: tl.tensor,
    d_right: tl.tensor,
    d_softness: tl.tensor,
    of_data: tl.tensor,
    pull_width: tl.tensor,
    weight_width: tl.tensor,
    m: tl.tensor,
    n: tl.tensor,
    rank: tl.tensor,
    masked: tl.tensor,
    smooth: tl.tensor,
) -> None:
    """The gradient of Ψ is row_pulls @ col_pulls.T, and likewise that of W."""
    member, slab, panel = tl.program_id(0).to(tl.int64), tl.program_id(1), tl.program_id(2)
    # The lines of the matrices before this one; and before those, of other programs' sums.
    top, first = member * m, member * n
    rows_before = (panel.to(tl.int64) * tl.num_programs(0) + member) * m
    cols_before = (slab.to(tl.int64) * tl.num_programs(0) + member) * n
    values, mask, softness = values + top * n, mask + top * n, tl.load(softness + member)
    row_gain, row_threshold, left = row_gain + top, row_threshold + top, left + top * rank
    col_gain, col_threshold, right = col_gain + first, col_threshold + first, right + first * rank
    row_pulls, col_pulls = row_pulls + top * pull_width, col_pulls + first * pull_width
    row_weights, col_weights = row_weights + top * weight_width, col_weights + first * weight_width
    for i in range(slab * TILE, m, tl.num_programs(1) * TILE):
        for j in range(panel * TILE, n, tl.num_programs(2) * TILE):
            stored, present = tiles.read(values, mask, masked, i, m, j, n)
            down, across = lines(row_gain, i, m)[:, None], lines(col_gain, j, n)[None, :]
            residual = less_product(stored * down * across, left, right, rank, i, m, j, n)
            present &= residual == residual
            zero = tl.zeros_like(residual)
            d_pull = less_product(zero, row_pulls, col_pulls, pull_width, i, m, j, n)
            d_weight = less_product(zero, row_weights, col_weights, weight_width, i, m, j, n)
            of_row = lines(row_threshold, i, m)[:, None]
            of_col = lines(col_threshold, j, n)[None, :]
            d_residual, d_threshold, d_soft = _through_influence(
                residual,
                tl.maximum(of_row, of_col),
                softness,
                smooth != 0,
                -d_pull,
                -d_weight,
            )
            d_threshold = tl.where(present, d_threshold, 0.0)
            # The larger of the two thresholds takes the gradient, and equal ones share it.
            share = tl.where(of_row == of_col, 0.5, tl.where(of_row > of_col, 1.0, 0.0))
            _add(d_row_threshold + rows_before, i, m, tl.sum(share * d_threshold, 1))
            _add(d_col_threshold + cols_before, j, n, tl.sum((1 - share) * d_threshold, 0))
            _add(d_softness + rows_before, i, m, tl.sum(tl.where(present, d_soft, 0.0), 1))
            d_e = tl.where(present, d_residual, 0.0)
            if of_data:
                offsets, exists = tiles.places(i, m, j, n)
                tl.store(d_residuals + top * n + offsets, d_e, exists)
            add_product(-d_e, right, d_left + rows_before * rank, rank, i, m, j, n)
            add_product(-tl.trans(d_e), left, d_right + cols_before * rank, rank, j, n, i, m)
            # Another thread may load, for the next tile, a sum that this one has just stored.
            tl.debug_barrier()


def gradients(
    matrix: Matrix, factors: Pair, influence: Influence, pulls: Pair, weights: Pair, of_data: bool
) -> Gradients:
    """As `reference.gradients`, for matrices that are contiguous by rows."""
    with torch.cuda.device_of(matrix.values):
        grid, arguments, outputs = prepare(matrix, factors, influence, pulls, weights, of_data)
        kernel[grid](*arguments, **OPTIONS)
    d_rows, d_cols, d_left, d_right, d_softness = (parts.sum(0) for parts in outputs[1:])
    # Within the kernel, the gains would take more registers than there are.
    data = through_gains(outputs[0], matrix.values, matrix.gain) if of_data else ()
    d_threshold = Pair(d_rows[..., 0], d_cols[..., 0])
    return Gradients(d_softness.sum(-2), d_threshold, Pair(d_left, d_right), *data)


def prepare(
    matrix: Matrix, factors: Pair, influence: Influence, pulls: Pair, weights: Pair, of_data: bool
) -> tuple[tuple[int, int, int], list[Tensor | int], list[Tensor]]:
    """The grid and the arguments; and among them the residuals' gradient and the partial sums."""
    (*batch, m, n), rank = matrix.values.shape, factors.rows.shape[-1]
    grid, partial = dense.plan(matrix, [1, 1, rank, rank, 1])
    outputs = [matrix.gain.rows.new_empty(*batch, m * of_data, n), *partial]
    tensors, settings = dense.shared_arguments(matrix, factors, influence, pulls, weights)
    widths = [pulls.rows.shape[-1], weights.rows.shape[-1]]
    return grid, [*tensors, *outputs, int(of_data), *widths, *settings], outputs
