"""The gradient in Y of an exact fit, which follows from the fit and not from the way to it.

X = L Rᵀ is the least-squares fit to the entries W that it matches. With J the derivative of X in
the factors, and g the gradient of a loss in them,

    Jᵀ W J z = g,    and the gradient in Y is W J z.

A quick method reaches the fit long before the gradient through its steps has settled on this.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from lrpca.core.algebra import factors as algebra
from lrpca.core.copies import copy_as
from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.observations import Observations
from lrpca.core.driver.audit import WIDER_WINDOW
from lrpca.kernels import Pair
from lrpca.kernels.backends import needs_grad

# Of conjugate gradients. With most entries fitted, ten are enough.
_MOST_ROUNDS = 200


class Gate:
    """A method works on `data`. Its own path back to Y is shut if its fit turns out exact."""

    def __init__(self, data: Observations) -> None:
        self.data, self._given, self._is_shut = data, None, [False]
        if isinstance(data, DenseObservations) and needs_grad(data.values):
            values, is_shut = data.values.view_as(data.values), self._is_shut
            values.register_hook(lambda grad: torch.zeros_like(grad) if is_shut[0] else grad)
            self.data, self._given = copy_as(type(data), data, values=values, _gathered={}), data

    def at_exact_fit(self, factors: Pair, tolerance: Pair) -> Pair:
        """The same factors. The tolerance at (i, j) is the product of its two figures."""
        if (data := self._given) is None or algebra.rank_of(factors) == 0:
            return factors
        self._is_shut[0], fixed = True, Pair(*(factor.detach() for factor in factors))
        with torch.no_grad():
            near = data.sizes(data.residual(fixed)) <= WIDER_WINDOW * torch.outer(*tolerance)
        zeros = _LeastSquares.apply(data.residual(data.nothing), near & data.observed, *fixed)
        return Pair(*map(torch.add, factors, zeros))


class _LeastSquares(torch.autograd.Function):
    """Zeros in the shapes of the factors, with the derivative of a fit to the `fitted` entries."""

    @staticmethod
    def forward(ctx: Any, _: Tensor, fitted: Tensor, *factors: Tensor) -> tuple[Tensor, ...]:
        ctx.save_for_backward(fitted, *factors)
        return tuple(map(torch.zeros_like, factors))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        fitted, left, right = ctx.saved_tensors
        return _pulled_back(fitted, Pair(left, right), Pair(*gradients)), None, None, None


def _pulled_back(fitted: Tensor, factors: Pair, gradient: Pair) -> Tensor:
    """W J z, by conjugate gradients in orthonormal bases U and V of the factors.

    There a move of X is A Vᵀ + U Bᵀ with VᵀB = 0, and W = 1 would make the system the identity.
    """
    (u, of_left), (v, of_right) = map(torch.linalg.qr, factors)

    def tangent(rows: Tensor, cols: Tensor) -> Tensor:
        return torch.cat([rows, cols - v @ (v.T @ cols)])

    def moved(z: Tensor) -> Tensor:
        return (z[: len(u)] @ v.T).addmm_(u, z[len(u) :].T).mul_(fitted)

    sides = zip(gradient, (of_right, of_left), strict=True)
    rest = tangent(*(side @ torch.linalg.pinv(triangle) for side, triangle in sides))
    rest = rest / (size := rest.abs().max().clamp_min(torch.finfo(rest.dtype).tiny))
    solution, direction, energy = torch.zeros_like(rest), rest, rest.square().sum()
    enough = torch.finfo(rest.dtype).eps ** 1.5 * energy
    for _ in range(_MOST_ROUNDS):
        if not energy > enough:
            break
        move = moved(direction)
        step = energy / move.square().sum()
        solution, rest = solution + step * direction, rest - step * tangent(move @ v, move.T @ u)
        before, energy = energy, rest.square().sum()
        direction = rest + energy / before * direction
    return moved(solution) * size
