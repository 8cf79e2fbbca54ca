"""The pass over a dense matrix, a block of rows at a time, and the residual at chosen places."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from lrpca.kernels.scalars import per_matrix
from lrpca.kernels.spec import (
    FARTHEST_RATIO,
    LARGEST_RATIO,
    Gradients,
    Influence,
    Matrix,
    Pair,
    Sums,
)

# On a CPU a block should stay in cache; elsewhere it should be worth a kernel launch.
_CPU_BLOCK_ENTRIES = 1 << 17
_DEVICE_BLOCK_ENTRIES = 1 << 25


def row_blocks(values: Tensor) -> Iterator[slice]:
    """Slices of the last axis but one that are small enough for temporaries of their size."""
    entries = _CPU_BLOCK_ENTRIES if values.device.type == "cpu" else _DEVICE_BLOCK_ENTRIES
    *batch, m, n = values.shape
    step = max(16, entries // max(1, math.prod(batch) * n))
    return (slice(start, start + step) for start in range(0, m, step))


def pull_and_weight(
    residual: Tensor, threshold: Tensor, influence: Influence
) -> tuple[Tensor, Tensor]:
    """ψ and w of each residual, as `Influence` defines them. NaN marks a missing entry."""
    present = residual == residual
    residual = torch.where(present, residual, 0.0)
    softness = influence.softness
    if influence.shape == "clamp":
        inside = residual.abs() <= threshold
        bounded = torch.minimum(residual.abs(), threshold) * residual.sign()
        return torch.where(inside, residual, softness * bounded), (inside & present).to(residual)
    present = present & (residual.abs() < FARTHEST_RATIO * threshold)
    reach = LARGEST_RATIO * threshold
    bounded = residual.clamp(-reach, reach)
    size = (bounded / threshold).abs()
    cube = size * size * size
    top = 1 + softness * cube
    weight = present * top / (top + cube * size)
    return weight * bounded, weight


def through_influence(
    residual: Tensor, threshold: Tensor, influence: Influence, d_pull: Tensor, d_weight: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """From the gradients of ψ and w, those of the residual, the threshold and the softness."""
    size, softness = residual.abs(), influence.softness
    if influence.shape == "clamp":
        outward = (d_pull * residual.sign()).where(size > threshold, 0.0)
        d_softness = outward * threshold.where(size > threshold, 0.0)
        return d_pull.where(size <= threshold, 0.0), softness * outward, d_softness
    present, near = size < FARTHEST_RATIO * threshold, size <= LARGEST_RATIO * threshold
    ratio = (residual.where(present, 0.0) / threshold).clamp(-LARGEST_RATIO, LARGEST_RATIO)
    cube = ratio.abs() * ratio * ratio
    inverse = present / (1 + softness * cube + cube * ratio.abs())
    direct, d_w = d_pull * (1 + softness * cube) * inverse, d_pull * ratio * threshold + d_weight
    # What the weight loses as the residual grows.
    lost = d_w * (4 + softness * cube) * inverse * (cube * inverse) / threshold
    return (
        (direct - lost * ratio.sign()).where(near, 0.0),
        (lost * ratio.abs()).where(near, direct * ratio),
        d_w * (cube * ratio.abs() * inverse) * (cube * inverse),
    )


def sweep(
    matrix: Matrix, factors: Pair, influence: Influence, probes: Pair, features: Pair
) -> Sums:
    """One pass over the residual `matrix - factors.rows @ factors.cols.T`."""
    row_pulls, row_weights = [], []
    influence = influence._replace(softness=per_matrix(influence.softness))
    col_pull = col_weight = None
    for rows, residual, limit in _blocks(matrix, factors, influence.threshold):
        pull, weight = pull_and_weight(residual, limit, influence)
        row_pulls.append(pull @ probes.cols)
        row_weights.append(weight @ features.cols)
        col_pull = _add_product(col_pull, pull.mT, probes.rows[..., rows, :])
        col_weight = _add_product(col_weight, weight.mT, features.rows[..., rows, :])
    assert col_pull is not None and col_weight is not None
    return Sums(
        Pair(torch.cat(row_pulls, -2), col_pull), Pair(torch.cat(row_weights, -2), col_weight)
    )


def gradients(
    matrix: Matrix, factors: Pair, influence: Influence, pulls: Pair, weights: Pair, of_data: bool
) -> Gradients:
    """From the gradient of Ψ, which is `pulls.rows @ pulls.cols.mT`, and likewise that of W."""
    threshold = influence.threshold
    influence = influence._replace(softness=per_matrix(influence.softness))
    of_rows: list[list[Tensor]] = []
    of_cols: list[Tensor] = []
    for rows, residual, limit in _blocks(matrix, factors, threshold):
        d_pull, d_weight = (x.rows[..., rows, :] @ x.cols.mT for x in (pulls, weights))
        d_e, d_limit, d_softness = through_influence(residual, limit, influence, d_pull, d_weight)
        # The larger of the two thresholds takes the gradient, and equal ones share it.
        own, other = threshold.rows[..., rows, None], threshold.cols[..., None, :]
        to_row = (d_limit / 2).where(own == other, d_limit * (own > other))
        of_rows.append([to_row.sum(-1, True), -(d_e @ factors.cols), *[d_e] * of_data])
        d_right = -(d_e.mT @ factors.rows[..., rows, :])
        shares = [d_softness.sum(-2), (d_limit - to_row).sum(-2), d_right]
        of_cols = list(map(torch.add, of_cols, shares)) if of_cols else shares
    d_rows, d_left, *whole = (torch.cat(x, -2) for x in zip(*of_rows, strict=True))
    data = through_gains(whole[0], matrix.values, matrix.gain) if of_data else ()
    d_threshold, d_factors = Pair(d_rows[..., 0], of_cols[1]), Pair(d_left, of_cols[2])
    return Gradients(of_cols[0].sum(-1, True), d_threshold, d_factors, *data)


def through_gains(d_residual: Tensor, values: Tensor, gain: Pair) -> tuple[Pair, Tensor]:
    """The gradients of the gains and of the values."""
    d_gains = d_residual * values.nan_to_num(0.0, 0.0, 0.0)
    down, across = gain.rows[..., None], gain.cols[..., None]
    d_gain = Pair((d_gains @ across)[..., 0], (d_gains.mT @ down)[..., 0])
    return d_gain, d_residual * down * across.mT


def _blocks(
    matrix: Matrix, factors: Pair, threshold: Pair
) -> Iterator[tuple[slice, Tensor, Tensor]]:
    """Each block's rows, residuals and thresholds."""
    values, mask, gain = matrix
    col_gain, col_threshold = gain.cols[..., None, :], threshold.cols[..., None, :]
    for rows in row_blocks(values):
        seen = None if mask is None else mask[..., rows, :]
        data = _scaled(values[..., rows, :], seen, gain.rows[..., rows, None], col_gain)
        residual = _add_product(data, factors.rows[..., rows, :], factors.cols.mT, -1)
        yield rows, residual, torch.maximum(threshold.rows[..., rows, None], col_threshold)


def _scaled(values: Tensor, mask: Tensor | None, down: Tensor, across: Tensor) -> Tensor:
    """The product of the three, with NaN where an entry is missing."""
    if torch.is_grad_enabled():  # Or the gains' gradients would be NaN times zero.
        mask = values == values if mask is None else mask & (values == values)
        values = values.where(mask, 0)
    data = values * down * across
    return data if mask is None else data.where(mask, torch.nan)


def _add_product(total: Tensor | None, left: Tensor, right: Tensor, sign: int = 1) -> Tensor:
    if total is None:
        return left @ right
    return (torch.addmm if total.ndim == 2 else torch.baddbmm)(total, left, right, alpha=sign)


def product_at(factors: Pair, rows: Tensor, cols: Tensor) -> Tensor:
    """The entries `(rows[k], cols[k])` of `factors.rows @ factors.cols.mT`."""
    products = factors.rows.index_select(-2, rows) * factors.cols.index_select(-2, cols)
    return products @ products.new_ones(products.shape[-1])


def sampled_residuals(stored: Tensor, picked: Tensor, gain: Pair, factors: Pair) -> Tensor:
    """The residual at the `picked` columns, which `stored` has as its rows."""
    gains = gain.rows[..., None, :], gain.cols.index_select(-1, picked)[..., None]
    values = _scaled(stored, None, *gains)
    if factors.rows.shape[-1]:
        values = _add_product(values, factors.cols.index_select(-2, picked), factors.rows.mT, -1)
    return values.mT
