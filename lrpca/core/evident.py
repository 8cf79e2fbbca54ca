"""Outliers that are plain to the eye, in matrices with too little in them for any statistics."""

import math

import torch
from torch import Tensor

from lrpca.core.dense import DenseObservations
from lrpca.core.observations import Observations
from lrpca.core.sampling import spread_indices
from lrpca.kernels import Pair

_MOST_ENTRIES = 1024
_PIVOT_LINES = 9
_GAP = 8.0
_PATTERN_LINES = 400
_NARROW = 512


def is_scattered(data: Observations) -> bool:
    """Whether the data is zeros, but for entries that are strewn about at random.

    What is not zero in a low-rank matrix forms blocks, and those show in the pattern's spectrum.
    """
    if not isinstance(data, DenseObservations) or data.nonzero_share > 0.5:
        return False
    rows, cols = (spread_indices(length, _PATTERN_LINES).to(data.device) for length in data.shape)
    values = data.values[rows[:, None], cols].detach()
    seen = values == values
    if data.mask is not None:
        seen &= data.mask[rows[:, None], cols]
    pattern = (seen & (values != 0)).float()
    share = (pattern.sum() / seen.sum()).item()
    if min(data.shape) < 3 or not 0 < share < 0.25:
        return False
    centred = pattern - share * seen
    by_chance = centred.square().mean().sqrt().item() * sum(map(math.sqrt, centred.shape))
    return torch.linalg.matrix_norm(centred, 2).item() < 1.1 * by_chance + 0.5


def plainly_low_rank(data: Observations, most: int | None) -> Pair | None:
    """The factors of a narrow matrix in which every line of the short side follows from the rest.

    An outlier would set its line apart, so there is none, however near the rank is to full.
    """
    if not (isinstance(data, DenseObservations) and data.complete) or min(data.shape) > _NARROW:
        return None
    side = int(data.shape[0] < data.shape[1])
    picked = spread_indices(data.shape[side], 4 * _NARROW).to(data.device)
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
    basis = vh[sigma > 4 * torch.finfo(matrix.dtype).eps * len(sigma) ** 0.5].T
    if basis.shape[1] > (most or len(sigma)) or basis.square().sum(1).max() > 1 - 1e-4:
        return None
    return basis, sizes


def without_odd_entries(data: Observations) -> Observations:
    """A tiny matrix that is near rank 1 but for a few entries, with those brought into line.

    One spike can outweigh all the rest of such a matrix, and every method would start from it.
    """
    if type(data) is not DenseObservations or min(data.shape) < 3:
        return data
    if math.prod(data.shape) > _MOST_ENTRIES:
        return data
    values = data.stored_residual(data.nothing)
    guesses = _guesses(values.detach().double())
    misfits = (guesses - values.detach()[:, :, None]).abs().nanmedian(2).values.nan_to_num()
    ordered = misfits.flatten().sort(descending=True).values[: 2 + data.count // 12]
    # A spike that is small beside the data does no harm, and rounding must not make a gap.
    gaps = (ordered[:-1] > _GAP * ordered[1:]) & (ordered[:-1] > 0.1 * data.unit)
    if not gaps.any():
        return data
    odd = misfits >= ordered[gaps.nonzero().max()]
    if any((2 * odd.sum(1 - side) >= data.counts[side]).any() for side in (0, 1)):
        return data
    mended = guesses.nanmedian(2).values.to(values)
    return DenseObservations(torch.where(odd, mended, values), unit=data.unit)


def _guesses(values: Tensor) -> Tensor:
    """At rank 1, Y[i, j] = Y[i, l] Y[k, j] / Y[k, l]: for each entry, that for many k and l."""
    m, n = values.shape
    rows, cols = (spread_indices(length, _PIVOT_LINES).to(values.device) for length in (m, n))
    ratios = values[:, None, cols] / values[rows][:, cols]
    guesses = ratios[:, None] * values[rows].T[None, :, :, None]
    own_row = torch.arange(m, device=values.device)[:, None] == rows
    own_col = torch.arange(n, device=values.device)[:, None] == cols
    useless = own_row[:, None, :, None] | own_col[None, :, None, :] | guesses.isinf()
    return guesses.masked_fill(useless, torch.nan).flatten(2)
