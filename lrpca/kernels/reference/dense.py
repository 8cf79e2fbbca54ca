"""The pass over a dense matrix, a block of rows at a time, and the residual at chosen places."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from lrpca.kernels.spec import FARTHEST_RATIO, LARGEST_RATIO, Influence, Matrix, Pair, Sums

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


def sweep(
    matrix: Matrix, factors: Pair, influence: Influence, probes: Pair, features: Pair
) -> Sums:
    """One pass over the residual `matrix - factors.rows @ factors.cols.T`."""
    (values, mask, gain), (threshold, softness, _) = matrix, influence
    if isinstance(softness, Tensor) and softness.ndim == 2:
        influence = influence._replace(softness=softness[..., None])
    col_gain, col_threshold = gain.cols[..., None, :], threshold.cols[..., None, :]
    row_pulls, row_weights = [], []
    col_pull = col_weight = None
    for rows in row_blocks(values):
        seen = None if mask is None else mask[..., rows, :]
        data = _scaled(values[..., rows, :], seen, gain.rows[..., rows, None], col_gain)
        residual = _add_product(data, factors.rows[..., rows, :], factors.cols.mT, -1)
        limit = torch.maximum(threshold.rows[..., rows, None], col_threshold)
        pull, weight = pull_and_weight(residual, limit, influence)
        row_pulls.append(pull @ probes.cols)
        row_weights.append(weight @ features.cols)
        col_pull = _add_product(col_pull, pull.mT, probes.rows[..., rows, :])
        col_weight = _add_product(col_weight, weight.mT, features.rows[..., rows, :])
    assert col_pull is not None and col_weight is not None
    return Sums(
        Pair(torch.cat(row_pulls, -2), col_pull), Pair(torch.cat(row_weights, -2), col_weight)
    )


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
