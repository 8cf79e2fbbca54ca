"""Truncated SVDs of matrices that are known only through their products."""

from collections.abc import Callable

import torch
from torch import Tensor

from lrpca.core.algebra.sampling import gaussian
from lrpca.core.data.observations import Observations
from lrpca.kernels import Influence, Pair
from lrpca.kernels.thin import qr

Product = Callable[[Tensor], Tensor]
# Enough for a first estimate, which the iterations go on to correct.
_ROUNDS = _OVERSAMPLING = 3


def subspace_svd(
    times: Product, transpose_times: Product, start: Tensor, rounds: int
) -> tuple[Tensor, Tensor, Tensor]:
    """U, σ and V of A by subspace iteration from `start` (n × k), given `A @` and `A.T @`."""
    right = start
    for _ in range(rounds):
        left = qr(times(right))[0]
        right, triangle = qr(transpose_times(left))
    u, sigma, vh = torch.linalg.svd(triangle.T, full_matrices=False)
    # Stored by columns, as the kernels read them.
    return (u.T @ left.T).T, sigma, (vh @ right.T).T


def pull_svd(
    data: Observations,
    factors: Pair,
    influence: Influence,
    rank: int,
) -> tuple[Tensor, Tensor, Tensor]:
    """The top singular triplets of the thresholded residual, in two passes a round."""
    nothing = data.nothing

    def times(right: Tensor) -> Tensor:
        return data.sweep(factors, influence, Pair(nothing.rows, right), nothing).pull.rows

    def transpose_times(left: Tensor) -> Tensor:
        return data.sweep(factors, influence, Pair(left, nothing.cols), nothing).pull.cols

    start = gaussian(data.shape[1], min(rank + _OVERSAMPLING, *data.shape), nothing.cols)
    u, sigma, v = subspace_svd(times, transpose_times, start, _ROUNDS)
    return u[:, :rank], sigma[:rank], v[:, :rank]
