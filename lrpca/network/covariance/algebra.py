"""Linear algebra that never waits for a device. The models of matrices and of tensors share it."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from lrpca.kernels.scalars import beside

# Keeps divisors above zero.
TINY = 1e-12
# A step is at most this long, where rounding has taken the curvature along it to zero.
_LONGEST_STEP = 1e4


def matched(values: Tensor, like: Tensor) -> Tensor:
    """With the dtype and the device of `like`."""
    return beside(like, values if values.dtype == like.dtype else values.to(like.dtype))


def constant(values: Sequence[Any], like: Tensor) -> Tensor:
    return beside(like, torch.tensor(values, dtype=like.dtype, device="cpu"))


def detached(nest: Any) -> Any:
    """A copy of nested tuples, with each tensor detached."""
    if isinstance(nest, tuple):
        return getattr(nest, "_make", tuple)(map(detached, nest))
    return nest.detach() if isinstance(nest, Tensor) else nest


def identity(length: int, like: Tensor) -> Tensor:
    return torch.eye(length, dtype=like.dtype, device=like.device)


def inverse(matrices: Tensor) -> Tensor:
    """Of positive definite matrices."""
    return _Inverse.apply(matrices) if matrices.requires_grad else _Inverse.forward(matrices)


class _Inverse(torch.autograd.Function):
    """dP = −P dA P, which costs a quarter of the way back through the Cholesky factor."""

    generate_vmap_rule = True

    @staticmethod
    def forward(matrices: Tensor) -> Tensor:
        factor = torch.linalg.cholesky_ex(matrices).L
        return torch.cholesky_solve(identity(matrices.shape[-1], matrices), factor)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(output)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        (result,) = ctx.saved_tensors
        return -(result @ gradient @ result)


def conjugate_gradients(
    times: Callable[[Tensor], Tensor],
    rest: Tensor,
    steps: int,
    dot: Callable[[Tensor, Tensor], Tensor],
    preconditioned: Callable[[Tensor], Tensor] = lambda rest: rest,
) -> Tensor:
    """The solution of A x = `rest` after so many steps from zero. `times` multiplies by A."""
    direction = preconditioned(rest)
    size = dot(rest, direction) + TINY
    solution = None
    for left in reversed(range(steps)):
        image = times(direction)
        length = size / (dot(direction, image) + TINY).maximum(size / _LONGEST_STEP)
        solution = direction * length if solution is None else solution.addcmul(direction, length)
        if left:
            rest = rest.addcmul(image, -length)
            step = preconditioned(rest)
            size, before = dot(rest, step) + TINY, size
            direction = step.addcmul(direction, size / before)
    assert solution is not None
    return solution
