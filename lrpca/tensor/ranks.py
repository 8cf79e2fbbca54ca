"""The multilinear rank: that of the unfolding along each axis."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lrpca.network.covariance.spectrum import drops
from lrpca.tensor.modes import gram

# The last singular value of a rank over the largest of the noise; and over the next, at a cliff.
_CLEAR, _CLIFF = 2.5, 10.0
# A robust fit lets through this many times the noise of a plain one, at most.
_EDGE = 1.5


def components(values: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The singular values of an unfolding, largest first, and the vectors along `axis`."""
    values = values.double()
    if values.shape[axis] ** 2 > values.numel():
        vectors, sizes, _ = torch.linalg.svd(values.movedim(axis, 0).flatten(1), False)
        return sizes, vectors
    energies, vectors = torch.linalg.eigh(gram(values, values, axis))
    return energies.flip(0).clamp_min(0).sqrt(), vectors.flip(1)


def rank_within(sizes: Tensor, error: float) -> int:
    """The fewest components that leave no more than this Frobenius norm."""
    return int((sizes.square().flip(0).cumsum(0).sqrt() > error).sum())


def rank_above_noise(sizes: Tensor, noise: float, shape: Sequence[int]) -> int:
    """How many components stand clear of a matrix of this noise; 0 if any is in doubt."""
    edge = _EDGE * noise * sum(map(math.sqrt, shape))
    rank = int((sizes > edge).sum())
    return rank if rank and sizes[rank - 1] > _CLEAR * edge else 0


def has_cliff(values: Tensor) -> bool:
    """Whether the singular values along some axis drop at once, as those of real data seldom do."""
    centred = values - values.mean()  # Or a level alone would make one.
    spectra = (components(centred, axis)[0] for axis in range(values.ndim))
    return any(not sizes[0] or (drops(sizes) >= _CLIFF).any() for sizes in spectra)
