"""What `kernels.thin` defines, in plain torch."""

import math

import torch
from torch import Tensor

from lrpca.kernels.reference.gram import in_double, inverse
from lrpca.kernels.scalars import Scalar, scalar
from lrpca.kernels.spec import Pair

# Keeps the gain of a line of zeros finite.
LEAST_SQUARE = 1e-30
# The trace of this power leaves the largest eigenvalue right to a few percent.
_POWER = 64
# Of each column's squared length. It keeps the Gram matrix of dependent columns definite.
_SHIFT = 1e-13


@torch.no_grad()
def compare(new: Pair, old: Pair | None) -> tuple[Scalar, ...]:
    left, right = map(in_double, new)
    energy = change = uncancelled = (left * right).flatten(-2).sum(-1, True)
    if old is not None:
        # new − old = ΔL Rᵀ + (L − ΔL) ΔRᵀ
        rows = torch.cat([new.rows - old.rows, old.rows], -1)
        cols = torch.cat([new.cols, new.cols - old.cols], -1)
        energies = in_double(rows) * in_double(cols)
        change, uncancelled = energies.flatten(-2).sum(-1, True), _trace(energies.abs().sqrt())
    inverses = inverse(left) @ inverse(right)  # Its eigenvalues are 1 / σ².
    total = _trace(inverses)
    largest = total * _trace((inverses / total[..., None]).matrix_power(_POWER)) ** (1 / _POWER)
    return tuple(map(scalar, (energy, change, uncancelled, largest.rsqrt().nan_to_num())))


def _trace(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).sum(-1, True)


def qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """A stack goes by Cholesky's factor of its Gram matrices, which a GPU finds all at once.

    A column that depends on those before it then comes out short. It is replaced by a fixed one,
    and a second round makes them all orthonormal.
    """
    if matrix.ndim == 2:
        basis, triangle = torch.linalg.qr(matrix)
        signs = torch.ones_like(diagonal := triangle.detach().diagonal()).copysign(diagonal)
        return basis * signs, triangle * signs[:, None]
    basis = _by_cholesky(wide := matrix.double())
    places = torch.arange(1, math.prod(matrix.shape[-2:]) + 1, dtype=wide.dtype, device=wide.device)
    others = places.square().sin().view(matrix.shape[-2:])
    basis = _by_cholesky(basis.where(basis.detach().norm(dim=-2, keepdim=True) > 0.5, others))
    return basis.to(matrix.dtype), (basis.mT @ wide).to(matrix.dtype)


def _by_cholesky(matrix: Tensor) -> Tensor:
    gram = matrix.mT @ matrix
    shift = torch.diag_embed(_SHIFT * gram.diagonal(dim1=-2, dim2=-1) + LEAST_SQUARE**2)
    triangle = torch.linalg.cholesky_ex(gram + shift, upper=True).L
    return torch.linalg.solve_triangular(triangle, matrix, upper=True, left=False)


def shrinking_gains(factors: Pair, least: Pair) -> Pair:
    gains = []
    for side in (0, 1):
        own, other = factors[side].detach(), factors[1 - side].detach() * least[1 - side][..., None]
        squares = ((own @ (other.mT @ other)) * own).sum(-1).clamp_min_(LEAST_SQUARE)
        median = squares.median(-1, keepdim=True).values
        gains.append((median / squares).sqrt_().clamp_max_(1).maximum(least[side]))
    return Pair(*gains)
