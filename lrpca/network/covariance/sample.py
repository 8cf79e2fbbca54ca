"""The rows of a long matrix that the layers are fitted to."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from lrpca.core.algebra.sampling import spread_indices
from lrpca.network.covariance.units import column_range

# A cell is predicted from about this many columns, and the cost of each grows with their number.
GROUP = 256
# The sample has this many cells, or this many rows for each column if that is more: a covariance
# needs several times as many rows as columns.
_CELLS, _ROWS_A_COLUMN = 1 << 17, 8
# The sample is drawn in runs, so that it shows the order of the rows.
_RUNS = 16
# A column with fewer cells in the sample gets stretches of rows of its own, up to this many.
_FEWEST_CELLS, _STRETCH, _MOST_STRETCHES = 256, 64, 8
# A column that is constant in the sample may have spikes. If it varies more often, it is signal.
_MOST_SPIKES = 0.005
# Read at a time in the search for such columns, so that a file need not fit in memory.
_READ_CELLS = 1 << 20


def sample_size(columns: int) -> int:
    width = min(columns, GROUP)
    return max(_ROWS_A_COLUMN * width, _CELLS // width)


def runs(m: int, n: int) -> Tensor:
    """Runs of rows from all over an m × n matrix, or all its rows if they are few."""
    length = sample_size(n) // _RUNS
    if m <= sample_size(n):
        return torch.arange(m)
    return (spread_indices(m // length, _RUNS)[:, None] * length + torch.arange(length)).flatten()


def sample_of(matrix: Tensor) -> Tensor:
    rows = runs(*matrix.shape)
    if len(rows) < len(matrix):
        further = further_rows(matrix[rows].detach(), matrix.detach().__getitem__, len(matrix))
        rows = torch.cat([rows, further]).unique()
    return matrix[rows]


def further_rows(sample: Tensor, read: Callable[[slice], Tensor], m: int) -> Tensor:
    """Of the m that `read` gives, for columns that the runs missed: a sensor that came and went."""
    low, high = column_range(sample)
    rare = (sample == sample).sum(0) < _FEWEST_CELLS
    columns = (rare | (high == low)).nonzero()[:, 0]
    if not len(columns):
        return columns.cpu()
    level = high.where(~rare, torch.nan)[columns]
    step, parts = _STRETCH * max(1, _READ_CELLS // (_STRETCH * sample.shape[1])), []
    for start in range(0, m, step):
        block = read(slice(start, start + step))[:, columns]
        telling = pad((block == block) & (block != level), (0, 0, 0, -len(block) % _STRETCH))
        parts.append(telling.unflatten(0, (-1, _STRETCH)).sum(1, dtype=torch.uint8).cpu())
    counts = torch.cat(parts)
    chosen = torch.zeros(len(counts), dtype=torch.bool)
    for count, is_rare in zip(counts.T, rare[columns].tolist(), strict=True):
        # Once the sample has doubled, only a column with nothing in it gets more.
        roomy = _STRETCH * chosen.sum() < len(sample)
        if count[chosen].sum() < (_FEWEST_CELLS if roomy else 1) and (
            is_rare or count.sum() > _MOST_SPIKES * m
        ):
            stretches = count.nonzero()[:, 0]
            picked = spread_indices(len(stretches), _MOST_STRETCHES if roomy else 1)
            chosen[stretches[picked]] = True
    return chosen.repeat_interleave(_STRETCH)[:m].nonzero()[:, 0]
