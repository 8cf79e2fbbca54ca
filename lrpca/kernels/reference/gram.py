"""The Gram matrices of thin factors, in plain torch."""

import torch
from torch import Tensor

# Up to this size, all matrices at once are quicker than LAPACK, which takes one at a time.
_TINY = 8


def inverse(matrix: Tensor) -> Tensor:
    """The inverse of one or many Gram matrices, each eased away from singular."""
    return torch.linalg.inv_ex(eased(matrix)).inverse


def grams_from(sums: Tensor, rank: int) -> Tensor:
    """The symmetric matrices whose upper triangles are the rows of `sums`."""
    index = torch.arange(rank, device=sums.device)
    first, second = index.minimum(index[:, None]), index.maximum(index[:, None])
    position = first * (2 * rank - 1 - first) // 2 + second
    return sums.index_select(-1, position.flatten()).unflatten(-1, (rank, rank))


def are_definite(grams: Tensor) -> Tensor:
    """Whether each of many symmetric matrices is positive definite."""
    if not grams.is_cpu or grams.shape[-1] > _TINY:
        return torch.linalg.cholesky_ex(grams).info == 0
    rest = grams.movedim((-2, -1), (0, 1)).contiguous()
    definite = torch.ones(grams.shape[:-2], dtype=torch.bool, device="cpu")
    while len(rest):  # Gauss's elimination.
        definite &= rest[0, 0] > 0
        rest = rest[1:, 1:].addcmul(rest[1:, :1], rest[:1, 1:] / rest[0, 0], value=-1)
    return definite


def eased(matrix: Tensor) -> Tensor:
    info = torch.finfo(matrix.dtype)
    diagonal = matrix.detach().diagonal(dim1=-2, dim2=-1)
    least = diagonal.sum(-1, keepdim=True).mul_(info.eps**2).add_(info.tiny**0.5)
    return matrix + torch.diag_embed(least.add(diagonal, alpha=4 * info.eps))


def in_double(factor: Tensor) -> Tensor:
    """Fᵀ F in float64."""
    wide = factor.double()
    return wide.mT @ wide
