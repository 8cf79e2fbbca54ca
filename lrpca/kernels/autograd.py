"""The pass as an autograd function that keeps nothing of size m × n.

The forward pass runs on any backend. The backward pass rebuilds the residual a block of rows at a
time, so a network's training memory is Y and, for each layer, a few tensors the size of a factor.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from lrpca.kernels import reference
from lrpca.kernels.spec import Influence, Matrix, Pair, Sums

Backend = Callable[[Matrix, Pair, Influence, Pair, Pair], Sums]


class _Terms(NamedTuple):
    """What a pass reads along the rows, or along the columns; or the gradients of these."""

    gain: Tensor
    factor: Tensor
    threshold: Tensor
    probe: Tensor
    feature: Tensor


class _Entries(NamedTuple):
    """Ψ and W in a block, and the gradients of what they were made from."""

    pull: Tensor
    weight: Tensor
    d_residual: Tensor
    d_threshold: Tensor
    d_softness: Tensor


def sweep(
    backend: Backend,
    matrix: Matrix,
    factors: Pair,
    influence: Influence,
    probes: Pair,
    features: Pair,
) -> Sums:
    """What `backend` returns, differentiable once in every floating-point argument."""
    rows, cols = zip(matrix.gain, factors, influence.threshold, probes, features, strict=True)
    like = matrix.gain.rows
    softness = torch.as_tensor(influence.softness, dtype=like.dtype, device=like.device)
    sums = _Sweep.apply(
        backend, influence.shape, matrix.mask, matrix.values, softness, *rows, *cols
    )
    return Sums(Pair(*sums[:2]), Pair(*sums[2:]))


class _Sweep(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, backend: Backend, shape: Any, *tensors: Any) -> tuple[Tensor, ...]:
        ctx.shape = shape
        ctx.save_for_backward(*tensors)
        mask, values, softness, *terms = tensors
        gain, factors, threshold, probes, features = map(Pair, terms[:5], terms[5:])
        influence = Influence(threshold, softness.detach(), shape)
        sums = backend(Matrix(values, mask, gain), factors, influence, probes, features)
        return *sums.pull, *sums.weight

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *d_sums: Tensor) -> tuple[Tensor | None, ...]:
        mask, values, softness, *terms = ctx.saved_tensors
        rows, cols = _Terms(*terms[:5]), _Terms(*terms[5:])
        d_rows, d_cols = (_Terms(*map(torch.zeros_like, side)) for side in (rows, cols))
        d_softness = torch.zeros_like(softness)
        wants_values, _, *wants_term = ctx.needs_input_grad[3:]
        wants_rows, wants_cols = _Terms(*wants_term[:5]), _Terms(*wants_term[5:])
        d_values = torch.empty_like(values) if wants_values else None

        # The sums are linear in Ψ and W, so the gradients of those two have low rank.
        d_pull, d_weight = Pair(*d_sums[:2]), Pair(*d_sums[2:])
        of_pull = _side_by_side(d_pull, Pair(rows.probe, cols.probe))
        of_weight = _side_by_side(d_weight, Pair(rows.feature, cols.feature))

        for block in reference.row_blocks(values):
            data = (values[block] * rows.gain[block, None]).mul_(cols.gain)
            if mask is not None:
                data = torch.where(mask[block], data, torch.nan)
            residual = torch.addmm(data, rows.factor[block], cols.factor.T, alpha=-1)
            threshold = torch.maximum(rows.threshold[block, None], cols.threshold)
            d_pulls = of_pull.rows[block] @ of_pull.cols.T
            if ctx.shape == "clamp":
                entries = _through_clamp(residual, threshold, softness, d_pulls)
            else:
                influence = Influence(Pair(rows.threshold, cols.threshold), softness, ctx.shape)
                d_weights = of_weight.rows[block] @ of_weight.cols.T
                entries = _through_reference(residual, threshold, influence, d_pulls, d_weights)

            d_softness += entries.d_softness
            d_rows.probe[block] = entries.pull @ d_pull.cols
            d_cols.probe.addmm_(entries.pull.T, d_pull.rows[block])
            d_rows.feature[block] = entries.weight @ d_weight.cols
            d_cols.feature.addmm_(entries.weight.T, d_weight.rows[block])
            d_rows.factor[block] = -(entries.d_residual @ cols.factor)
            d_cols.factor.addmm_(entries.d_residual.T, rows.factor[block], alpha=-1)

            # The larger of the two thresholds takes the gradient, and equal ones share it.
            lead = (rows.threshold[block, None] - cols.threshold).sign_().mul_(entries.d_threshold)
            d_rows.threshold[block] = (entries.d_threshold.sum(1) + lead.sum(1)) / 2
            d_cols.threshold.add_(entries.d_threshold.sum(0) - lead.sum(0), alpha=0.5)

            if d_values is not None:
                d_values[block] = entries.d_residual * rows.gain[block, None] * cols.gain
            if wants_rows.gain or wants_cols.gain:
                d_log_gain = entries.d_residual * data.nan_to_num_(0.0)
                d_rows.gain[block] = d_log_gain.sum(1) / rows.gain[block]
                d_cols.gain.add_(d_log_gain.sum(0) / cols.gain)
        return None, None, None, d_values, d_softness, *d_rows, *d_cols


def _side_by_side(d_sums: Pair, operands: Pair) -> Pair:
    """Factors of the gradient of A, for sums (A @ operands.cols, Aᵀ @ operands.rows)."""
    return Pair(
        torch.cat([d_sums.rows, operands.rows], 1), torch.cat([operands.cols, d_sums.cols], 1)
    )


def _through_clamp(
    residual: Tensor, threshold: Tensor, softness: Tensor, d_pulls: Tensor
) -> _Entries:
    """By hand, because masks of floats are several times faster than autograd's of booleans."""
    inside = residual.abs().le_(threshold)
    residual = residual.nan_to_num_(0.0)
    bounded = torch.clamp(residual, -threshold, threshold)
    d_residual = d_pulls * inside
    d_beyond = d_pulls.sub_(d_residual)
    return _Entries(
        pull=(inside * (1 - softness)).add_(softness).mul_(bounded),
        weight=inside,
        d_residual=d_residual,
        d_threshold=residual.sign_().mul_(d_beyond).mul_(softness),
        d_softness=bounded.mul_(d_beyond).sum(),
    )


def _through_reference(
    residual: Tensor, threshold: Tensor, influence: Influence, d_pulls: Tensor, d_weights: Tensor
) -> _Entries:
    softness = torch.as_tensor(influence.softness).detach()
    leaves = [leaf.requires_grad_() for leaf in (residual, threshold, softness)]
    with torch.enable_grad():
        influence = influence._replace(softness=softness)
        pull, weight = reference.pull_and_weight(residual, threshold, influence)
    gradients = torch.autograd.grad((pull, weight), leaves, (d_pulls, d_weights))
    return _Entries(pull.detach(), weight.detach(), *gradients)
