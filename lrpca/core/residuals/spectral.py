"""Truncated SVDs of matrices that are known only through their products."""

from collections.abc import Callable

import torch
from torch import Tensor

from lrpca.core.data.observations import Observations
from lrpca.kernels import Influence, Pair
from lrpca.kernels.scalars import beside, root
from lrpca.kernels.thin import qr

Product = Callable[[Tensor], Tensor]
# Enough for a first estimate, which the iterations go on to correct.
_ROUNDS = _OVERSAMPLING = 3
# These cost no pass.
_INNER_ROUNDS = 6
_ROUNDINGS = 100


def subspace_svd(
    times: Product, transpose_times: Product, start: Tensor, rounds: int
) -> tuple[Tensor, Tensor, Tensor]:
    """U, σ and V of A by subspace iteration from `start` (n × k), given `A @` and `A.T @`."""
    u, sigma, v = svd_with_host_values(times, transpose_times, start, rounds)
    return u, beside(u, sigma), v


def svd_with_host_values(
    times: Product, transpose_times: Product, start: Tensor, rounds: int
) -> tuple[Tensor, Tensor, Tensor]:
    """`subspace_svd`, with σ left on the host. That is where the small SVD is taken."""
    left, core, right = _subspaces(times, transpose_times, start, rounds)
    u, sigma, vh = torch.linalg.svd(core.cpu().nan_to_num(), full_matrices=False)
    u, vh = (x.to(start.device, non_blocking=True) for x in (u, vh))
    # Stored by columns, as the kernels read them.
    return (u.mT @ left.mT).mT, sigma, (vh @ right.mT).mT


def _subspaces(
    times: Product, transpose_times: Product, right: Tensor, rounds: int
) -> tuple[Tensor, Tensor, Tensor]:
    """A ≈ left @ core @ rightᵀ, with orthonormal columns on both sides."""
    for _ in range(rounds):
        left = qr(times(right))[0]
        right, triangle = qr(transpose_times(left))
    return left, triangle.mT, right


def pull_products(
    data: Observations, factors: Pair, influence: Influence
) -> tuple[Product, Product]:
    """Ψ @ and Ψᵀ @, for the thresholded residual Ψ. Each is a pass."""
    nothing = data.nothing

    def times(right: Tensor) -> Tensor:
        return data.sweep(factors, influence, Pair(nothing.rows, right), nothing).pull.rows

    def transpose_times(left: Tensor) -> Tensor:
        return data.sweep(factors, influence, Pair(left, nothing.cols), nothing).pull.cols

    return times, transpose_times


def pull_svd(
    data: Observations, factors: Pair, influence: Influence, rank: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The top singular triplets of the thresholded residual, in two passes a round.

    A stack gets them with no SVD, which would wait for a GPU and has no gradient at equal singular
    values. Its triplets have the right sum, but close ones come mixed.
    """
    products = pull_products(data, factors, influence)
    start = data.random_probes(min(rank + _OVERSAMPLING, *data.shape))
    if not data.stacked:
        u, sigma, v = subspace_svd(*products, start, _ROUNDS)
        return u[:, :rank], sigma[:rank], v[:, :rank]
    left, core, right = _subspaces(*products, start, _ROUNDS)
    u = qr(core[..., : (rank := min(rank, *data.shape))])[0]
    for _ in range(_INNER_ROUNDS):
        u = qr(core @ (core.mT @ u))[0]
    v, triangle = qr(core.mT @ u)
    # Beyond the rank of the data, a component is kept just clear of the rounding errors.
    info, identity = torch.finfo(u.dtype), torch.eye(rank, dtype=u.dtype, device=u.device)
    least = _ROUNDINGS * info.eps * triangle[..., :1, :1].abs().clamp_min(info.eps)
    u = u @ (triangle.mT + least * identity)
    sigma = root(u.square().sum(-2))
    return left @ (u / sigma.unsqueeze(-2)), sigma, right @ v
