"""Degenerate matrices, which hold too little for any method's statistics: zeros, and tiny ones."""

import math

import torch
from torch import Tensor

from lrpca.core.algebra.sampling import spread_indices
from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.observations import Observations
from lrpca.kernels import Influence

# A pattern of nonzero entries is judged on this many rows and columns.
_PATTERN_LINES = 400
# With more nonzero entries than this share, a zero matrix is no answer.
_MOST_SCATTERED = 0.25
# The spectral norm of a random pattern stays under this multiple of its usual one, plus this.
_CHANCE_FACTOR, _CHANCE_SLACK = 1.1, 0.5
# A matrix is tiny up to this size. Each of its entries is guessed through this many lines.
_MOST_ENTRIES, _PIVOT_LINES = 1024, 9
# Odd entries, at most one in so many, miss their guesses by this many times what the next one does.
_ONE_IN, _GAP = 12, 8.0
# In typical entries. A smaller spike does no harm, and rounding must not make a gap.
_HARMLESS = 0.1


def has_no_low_rank_part(data: Observations) -> bool:
    """Whether X = 0 is the answer, with any entry that is not zero an outlier."""
    return (not data.nonzero_share and _is_all_zero(data)) or _is_scattered(data)


def _is_all_zero(data: Observations) -> bool:
    zeros = Influence(data.filled(0.0), 0.0)
    counts = data.sweep(data.nothing, zeros, data.nothing, data.filled(1.0, 1)).weight
    return torch.equal(counts.rows[:, 0], data.counts.rows)


def _is_scattered(data: Observations) -> bool:
    """Whether the data is zeros, but for entries that are strewn about at random.

    What is not zero in a low-rank matrix forms blocks, and those show in the pattern's spectrum.
    """
    if not isinstance(data, DenseObservations) or data.nonzero_share > 2 * _MOST_SCATTERED:
        return False
    rows, cols = (spread_indices(length, _PATTERN_LINES).to(data.device) for length in data.shape)
    values = data.values[rows[:, None], cols].detach()
    seen = values == values
    if data.mask is not None:
        seen &= data.mask[rows[:, None], cols]
    pattern = (seen & (values != 0)).float()
    share = (pattern.sum() / seen.sum()).item()
    if min(data.shape) < 3 or not 0 < share < _MOST_SCATTERED:
        return False
    centred = pattern - share * seen
    by_chance = centred.square().mean().sqrt().item() * sum(map(math.sqrt, centred.shape))
    return torch.linalg.matrix_norm(centred, 2).item() < _CHANCE_FACTOR * by_chance + _CHANCE_SLACK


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
    ordered = misfits.flatten().sort(descending=True).values[: 2 + data.count // _ONE_IN]
    gaps = (ordered[:-1] > _GAP * ordered[1:]) & (ordered[:-1] > _HARMLESS * data.unit)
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
