"""The dense pass as a torch operation, which autograd, vmap, compile and export can follow.

Its backward pass is a second operation, which rebuilds the residual. So a network's training
memory is Y and, for each layer, a few tensors the size of a factor.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

import lrpca.kernels.direct as direct
from lrpca.kernels.backends import needs_grad
from lrpca.kernels.plain import is_transformed
from lrpca.kernels.reference import dense as reference
from lrpca.kernels.spec import Influence, Matrix, Pair, Sums

Tensors = tuple[Tensor, ...]

_TERMS = ("gain", "threshold", "factor", "probe", "feature")
_ARGUMENTS = "Tensor values, Tensor? mask, bool smooth, Tensor softness, " + ", ".join(
    f"Tensor {side}_{term}" for term in _TERMS for side in ("row", "col")
)
# `custom_op` would import Dynamo at the first call, which takes over a second.
_library = torch.library.Library("lrpca", "DEF")
_library.define(f"sweep({_ARGUMENTS}) -> (Tensor, Tensor, Tensor, Tensor)")
_library.define(f"sweep_backward({_ARGUMENTS}, bool of_data) -> ({', '.join(['Tensor'] * 8)})")
_sweep, _sweep_backward = torch.ops.lrpca.sweep.default, torch.ops.lrpca.sweep_backward.default


def sweep(
    matrix: Matrix, factors: Pair, influence: Influence, probes: Pair, features: Pair
) -> Sums:
    """Every term is taken in the dtype of the gains, since autocast may have lowered it."""
    like, softness = matrix.gain.rows, influence.softness
    softness = softness.to(like) if isinstance(softness, Tensor) else like.new_full((), softness)
    softness = softness.reshape(-1, *[1] * (like.ndim - 1)).expand(*like.shape[:-1], 1)
    terms = (*matrix.gain, *influence.threshold, *factors, *probes, *features)
    sides = [side if side.dtype == like.dtype else side.to(like.dtype) for side in terms]
    sums = _sweep(matrix.values, matrix.mask, influence.shape == "smooth", softness, *sides)
    return Sums(Pair(*sums[:2]), Pair(*sums[2:]))


def _problem(
    values: Tensor, mask: Tensor | None, smooth: bool, softness: Tensor, *sides: Tensor
) -> tuple[Matrix, Pair, Influence, Pair, Pair]:
    """The arguments of a backend, from those of an operation."""
    gain, threshold, factors, probes, features = map(Pair, sides[::2], sides[1::2])
    influence = Influence(threshold, softness, "smooth" if smooth else "clamp")
    return Matrix(values, mask, gain), factors, influence, probes, features


def _without_autocast(values: Tensor) -> AbstractContextManager[Any]:
    kind = values.device.type
    enabled = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    return torch.autocast(kind, enabled=False) if enabled else nullcontext()


def _sums_by(backend: Any, *arguments: Any) -> Tensors:
    with _without_autocast(arguments[0]):
        return tuple(x.contiguous() for x in backend.sweep(*_problem(*arguments)).tensors())


def _gradients_by(backend: Any, *arguments: Any) -> Tensors:
    with _without_autocast(arguments[0]):
        found = backend.gradients(*_problem(*arguments[:-1]), arguments[-1])
    return _padded([x.contiguous() for x in found.tensors()])


def _padded(gradients: list[Tensor]) -> Tensors:
    """Those of the data have no entries, unless they were asked for."""
    like = gradients[0]
    return *gradients, *(like.new_empty(*like.shape[:-1], 0) for _ in range(8 - len(gradients)))


def _fake_sums(*arguments: Any) -> Tensors:
    matrix, _, _, probes, features = _problem(*arguments)
    lines, terms = (*matrix.gain, *matrix.gain), (*probes.swap(), *features.swap())
    return tuple(x.new_empty(*x.shape, y.shape[-1]) for x, y in zip(lines, terms, strict=True))


def _fake_gradients(*arguments: Any) -> Tensors:
    (values, _, gain), factors, influence, *_ = _problem(*arguments[:-1])
    like = [arguments[3], *influence.threshold, *factors, *[*gain, values] * arguments[-1]]
    return _padded([gain.rows.new_empty(x.shape) for x in like])


def _mapped(operation: Any, info: Any, axes: tuple[int | None, ...], *arguments: Any) -> Any:
    """The mapped axis becomes the batch, or joins the one that there is."""

    def in_front(x: Any, axis: int | None) -> Any:
        if not isinstance(x, Tensor):
            return x
        return x.expand(info.batch_size, *x.shape) if axis is None else x.movedim(axis, 0)

    moved = list(map(in_front, arguments, axes))
    batch = moved[0].shape[:-2]
    joined = [x.flatten(0, len(batch) - 1) if isinstance(x, Tensor) else x for x in moved]
    joined[:2] = (x if x is None else x.contiguous() for x in joined[:2])
    found = operation(*joined)
    return tuple(x.unflatten(0, batch) for x in found), 0


def _differentiated(*arguments: Any) -> Any:
    """A transform takes no autograd function from within an operation, so it gets plain torch."""
    if is_transformed():
        return _sums_by(reference, *arguments)
    if needs_grad(*arguments):
        return _Sweep.apply(*arguments)
    with torch._C._AutoDispatchBelowAutograd():
        return _sweep(*arguments)


class _Sweep(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, mask: Tensor | None, smooth: bool, *terms: Tensor) -> Any:
        ctx.smooth = smooth
        ctx.save_for_backward(values, mask, *terms)
        return _sweep(values, mask, smooth, *terms)

    @staticmethod
    def backward(ctx: Any, *d_sums: Tensor) -> tuple[Tensor | None, ...]:
        (values, mask, *terms), wanted = ctx.saved_tensors, ctx.needs_input_grad
        shared, multipliers = (values, mask, ctx.smooth, *terms[:7]), terms[7:]
        found: Sequence[Tensor | None] = [None] * 8
        if any(wanted[:-4]):
            # The gradient of Ψ is d_rows @ probes.cols.T + probes.rows @ d_cols.T. Likewise of W.
            pairs = enumerate(zip(d_sums, multipliers, strict=True))
            joined = [torch.cat(pair[::-1] if k % 2 else pair, -1) for k, pair in pairs]
            # A second derivative follows plain torch.
            run = partial(_gradients_by, reference) if torch.is_grad_enabled() else _sweep_backward
            found = run(*shared, *joined, wanted[0] or wanted[4] or wanted[5])
        # The sums are linear in the probes and features, whose gradients are thus one more pass.
        linear = _sweep(*shared, *d_sums) if any(wanted[-4:]) else [None] * 4
        d_softness, *d_sides, d_row_gain, d_col_gain, d_values = found
        every = (d_values, None, None, d_softness, d_row_gain, d_col_gain, *d_sides, *linear)
        return tuple(x if want else None for x, want in zip(every, wanted, strict=True))


_library.impl("sweep", _differentiated, "Autograd")
for _operation, _run, _fake in (
    (_sweep, _sums_by, _fake_sums),
    (_sweep_backward, _gradients_by, _fake_gradients),
):
    _library.impl(_operation, partial(_run, direct), "CompositeExplicitAutograd")
    torch.library.register_fake(_operation, _fake, lib=_library)
    torch.library.register_vmap(_operation, partial(_mapped, _operation), lib=_library)
