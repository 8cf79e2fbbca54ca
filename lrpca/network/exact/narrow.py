"""A narrow matrix that is low rank as it stands, at a rank too near full for a robust fit."""

import torch
from torch import Tensor

from lrpca.core.algebra.sampling import spread_indices
from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.observations import Observations
from lrpca.kernels import Pair

# The longest short side at which a full SVD is cheap, and the rows of a first look.
_NARROW, _FIRST_LOOK = 512, 2048
# In roundings of an entry: a singular value that is zero.
_ROUNDINGS = 4
# A column with a leverage this near to 1 is a component by itself, as a spike would make it.
_APART = 1e-4


def factors_without_outliers(data: Observations, most: int | None) -> Pair | None:
    """The factors of a narrow matrix in which every line of the short side follows from the rest.

    An outlier would set its line apart, so there is none, however near the rank is to full.
    """
    if not (isinstance(data, DenseObservations) and data.complete) or min(data.shape) > _NARROW:
        return None
    side = int(data.shape[0] < data.shape[1])
    picked = spread_indices(data.shape[side], _FIRST_LOOK).to(data.device)
    if _row_space(data.scaled_lines(picked, side), None) is None:  # Saves a copy of real data.
        return None
    matrix = data.dense.T if side else data.dense
    if (found := _row_space(matrix, most)) is None:
        return None
    basis, sizes = found
    left, right = (matrix.double() / sizes) @ basis, basis * sizes[:, None]
    factors = Pair(left.to(matrix), right.to(matrix))
    return factors.swap() if side else factors


def _row_space(matrix: Tensor, most: int | None) -> tuple[Tensor, Tensor] | None:
    """Its basis with the columns at length 1, and their lengths; None if a column stands apart."""
    sizes = matrix.detach().double().norm(dim=0).clamp_min(1e-300)
    if not sizes.isfinite().all():
        return None
    triangle = torch.linalg.qr(matrix.detach().double() / sizes, mode="r").R
    _, sigma, vh = torch.linalg.svd(triangle)
    basis = vh[sigma > _ROUNDINGS * torch.finfo(matrix.dtype).eps * len(sigma) ** 0.5].T
    if basis.shape[1] > (most or len(sigma)) or basis.square().sum(1).max() > 1 - _APART:
        return None
    return basis, sizes
