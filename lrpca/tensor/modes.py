"""Products of a tensor with a matrix along one axis, its unfoldings, and its slices."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lrpca.core.algebra.sampling import spread_indices


def along(values: Tensor, matrix: Tensor, axis: int) -> Tensor:
    """The mode product: each fibre x along `axis` becomes `matrix`ᵀ x."""
    if axis == values.ndim - 1:
        return values @ matrix
    product = matrix.T @ (_around(values, axis) if axis else values.flatten(1))
    return product.view(*values.shape[:axis], matrix.shape[1], *values.shape[axis + 1 :])


def along_all(values: Tensor, matrices: Sequence[Tensor], skip: int | None = None) -> Tensor:
    for axis, matrix in enumerate(matrices):
        if axis != skip:
            values = along(values, matrix, axis)
    return values


def gram(first: Tensor, second: Tensor, axis: int) -> Tensor:
    """The sum of x yᵀ over the matching fibres x and y along `axis`."""
    first, second = _around(first, axis), _around(second, axis)
    if first.shape[2] >= first.shape[1]:  # Then no copy is needed, and the products are small.
        return (first @ second.mT).sum(0)
    return unfold(first, 1).T @ unfold(second, 1)


def unfold(values: Tensor, axis: int) -> Tensor:
    """A matrix with a row for each fibre along `axis`."""
    return values.movedim(axis, -1).reshape(-1, values.shape[axis])


def fold(matrix: Tensor, axis: int, shape: Sequence[int]) -> Tensor:
    """The inverse of `unfold`."""
    moved = matrix.reshape(*shape[:axis], *shape[axis + 1 :], shape[axis])
    return moved.movedim(-1, axis).contiguous()


def some_fibres(values: Tensor, axis: int, count: int) -> Tensor:
    """So many rows of the unfolding, spread over it, without building the rest."""
    moved = values.movedim(axis, -1)
    picked = spread_indices(math.prod(moved.shape[:-1]), count).to(values.device)
    return moved[torch.unravel_index(picked, moved.shape[:-1])]


def slice_sums(values: Tensor, axis: int) -> Tensor:
    """A sum for each place along `axis`, in a shape that broadcasts."""
    return values.sum([other for other in range(values.ndim) if other != axis], keepdim=True)


def cosines(like: Tensor) -> Tensor:
    """The basis of the discrete cosine transform, in which a stationary covariance is diagonal."""
    places = torch.arange(len(like), dtype=like.dtype, device=like.device)
    basis = torch.cos(math.pi / len(like) * (places[:, None] + 0.5) * places)
    return basis / basis.norm(dim=0)


def lengthwise(vector: Tensor, axis: int, ndim: int) -> Tensor:
    """`vector`, to be broadcast along `axis`."""
    return vector.view([-1 if other == axis else 1 for other in range(ndim)])


def _around(values: Tensor, axis: int) -> Tensor:
    return values.reshape(math.prod(values.shape[:axis]), values.shape[axis], -1)
