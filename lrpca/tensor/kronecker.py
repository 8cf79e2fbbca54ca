"""A Gaussian with one covariance for each axis, and its posterior mean.

The precision of the whole tensor is Q = P₁ ⊗ P₂ ⊗ …, so a product with it is one matrix product
along each axis. The likeliest value of a cell, given all the others, is x − Qx / diag Q.

Few fibres cannot fix the covariance of a long axis. It then leans on a stationary one with the same
spectrum, which keeps the likeness of neighbours and the seasons, and is white if there are none.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lrpca.network.covariance.algebra import conjugate_gradients, identity, inverse
from lrpca.tensor.modes import along_all, cosines, gram, lengthwise

# The ridge on a correlation matrix, and its further part for each unknown that a fibre must fix.
_RIDGE, _RIDGE_PER_UNKNOWN = 0.1, 0.3
# A quiet slice is taken to be this much louder, as a share of the mean, or it would rule the rest.
_QUIETEST = 0.1
# With this many unknowns for each fibre, a covariance is half its own and half a stationary one.
_HALF_STATIONARY = 0.3
# A smaller share of the stationary one is not worth its products.
_LEAST_SHARE = 0.02
# Each round starts where the last one stopped, so a few steps of conjugate gradients are enough.
_SOLVER_STEPS = 4
# Keeps divisors above zero, and the pull of a wholly trusted cell finite.
_TINY, _LEAST_DOUBT = 1e-20, 1e-4

Fibres = tuple[int, tuple[Tensor, ...]]
"""An axis, and the places of some fibres along it."""


@dataclass(frozen=True)
class Kronecker:
    covariances: list[Tensor]
    precisions: list[Tensor]
    """Their inverses, each with a mean diagonal of 1."""

    @staticmethod
    def white(like: Tensor) -> "Kronecker":
        identities = [identity(n, like) for n in like.shape]
        return Kronecker(identities, identities)

    def refitted(self, values: Tensor, caution: float) -> "Kronecker":
        """Each covariance in turn, with the other axes decorrelated. `caution` scales the ridge."""
        covariances, precisions = list(self.covariances), list(self.precisions)
        for axis, length in enumerate(values.shape):
            scatter = gram(values, along_all(values, precisions, skip=axis), axis)
            sizes = scatter.diagonal().clamp_min(_TINY).sqrt()
            sizes = sizes / sizes.mean() + _QUIETEST
            sizes = sizes * sizes[:, None]
            correlation = (scatter + scatter.T) / sizes
            correlation /= correlation.diagonal().mean().clamp_min(_TINY)
            unknowns = length**2 / values.numel()
            share = unknowns**2 / (unknowns**2 + _HALF_STATIONARY**2)
            if share > _LEAST_SHARE:
                waves = cosines(scatter)
                power = ((correlation @ waves) * waves).sum(0)
                correlation.addmm_(waves * power, waves.T, beta=1 - share, alpha=share)
            ridge = _RIDGE + _RIDGE_PER_UNKNOWN * unknowns * (1 - share)
            correlation.diagonal().add_(caution * ridge)
            covariance = correlation * sizes
            precision = inverse(covariance)
            size = precision.diagonal().mean()
            covariances[axis], precisions[axis] = covariance * size, precision / size
        return Kronecker(covariances, precisions)

    def posterior(
        self, given: Tensor, trust: Tensor, start: Tensor, lost: Fibres | None
    ) -> tuple[Tensor, Tensor]:
        """The posterior mean X, and each of its cells as the others predict it.

        X solves (Q + D) X = D Y, with D = diag Q · w / (1 − w) for the trust w. `lost` is an axis
        and the fibres along it that have no cell. Their own covariance preconditions those, as the
        diagonal alone would take hundreds of steps.
        """
        pull = self._diagonal * trust / (1 - trust).clamp_min(_LEAST_DOUBT)
        stiffness = self._diagonal + pull

        def preconditioned(rest: Tensor) -> Tensor:
            step = rest / stiffness
            if lost is not None:
                axis, fibres = lost
                rows = step.movedim(axis, -1)
                scaled = rows[fibres] * self.precisions[axis].diagonal()
                rows[fibres] = scaled @ self.covariances[axis]
            return step

        def times(direction: Tensor) -> Tensor:
            return along_all(direction, self.precisions).addcmul_(pull, direction)

        rest = (given - start).mul_(pull).sub_(along_all(start, self.precisions))
        mean = conjugate_gradients(times, rest, _SOLVER_STEPS, _dot, preconditioned).add_(start)
        return mean, mean.addcdiv(along_all(mean, self.precisions), self._diagonal, value=-1)

    def variance(self, mean: Tensor, lost: Fibres) -> Tensor:
        """Of the cells of lost fibres, by how well whole fibres are predicted; 0 elsewhere."""
        axis, fibres = lost
        own = lengthwise(self.precisions[axis].diagonal(), axis, mean.ndim)
        others = (self._diagonal / own).movedim(axis, -1)
        gradient = along_all(mean, self.precisions, skip=axis).movedim(axis, -1)
        empty = torch.zeros_like(others[..., 0], dtype=torch.bool)
        empty[fibres] = True
        usual = (gradient.square() / others)[~empty].mean(0)
        return (usual / others * empty[..., None]).movedim(-1, axis)

    @cached_property
    def _diagonal(self) -> Tensor:
        ndim = len(self.precisions)
        sides = [lengthwise(x.diagonal(), axis, ndim) for axis, x in enumerate(self.precisions)]
        return math.prod(sides[1:], start=sides[0])


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return first.flatten() @ second.flatten()
