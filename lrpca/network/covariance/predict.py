"""From a matrix to its `Prediction`: which way round to read it, its noise, and any doubt."""

import torch
from torch import Tensor

from lrpca.core.algebra.sampling import spread_indices
from lrpca.core.prediction import Prediction
from lrpca.network.covariance import hidden, tiles
from lrpca.network.covariance.model import CovarianceNetwork
from lrpca.network.covariance.tally import Tally
from lrpca.network.covariance.units import Units

# The way round is judged on so many rows and columns, which costs little beside a layer.
_LINES = 128
# Fewer say little of a variable's unit.
_FEWEST_CELLS = 16
# With fewer rows, a column has no spread to compare.
_FEWEST_ROWS = 4
# In logarithms of spreads. Lines of one unit seldom differ by as much.
_UNEVEN = 1.0
# Columns are the custom, so rows must be this many times as uneven to be taken for the variables.
_CLEARLY = 1.5


def predict(network: CovarianceNetwork, matrix: Tensor) -> Prediction:
    """`matrix` has NaN at its gaps, and no line without a cell."""
    if transposed := _has_variables_in_rows(matrix):
        matrix = matrix.T
    band = tiles.predict(network, matrix)
    tally = Tally.of_matrix(matrix, band)
    found = Prediction(*band, tally.noise(), tally.doubt())
    if (check := hidden.check(network, matrix, band)) is not None:
        expected, noise = check.filled(matrix, band.expected), max(found.noise, check.noise)
        found = found._replace(expected=expected, noise=noise, optimism=check.optimism)
    if not transposed:
        return found
    return found._replace(expected=found.expected.T.contiguous(), scale=found.scale.T.contiguous())


@torch.no_grad()
def _has_variables_in_rows(matrix: Tensor) -> bool:
    """Columns are taken for the variables, unless it is plainly the rows that have units.

    It is the other way round if the columns are very short, or too many to be fitted whole.
    """
    m, n = matrix.shape
    if n < _FEWEST_CELLS or m < _FEWEST_ROWS:
        return m < n
    rows, cols = (spread_indices(length, _LINES).to(matrix.device) for length in (m, n))
    sample = matrix[rows[:, None], cols]
    wide = m < n and (m < _FEWEST_CELLS or m * n > tiles.WHOLE)
    usual, other = map(_unevenness, (sample.T, sample) if wide else (sample, sample.T))
    return wide != (usual > max(_UNEVEN, (1 if wide else _CLEARLY) * other))


def _unevenness(matrix: Tensor) -> float:
    """How far the rows' spreads are from 1, in logarithms, once the columns have one unit."""
    cells = Units.of(matrix).cells(matrix)
    spreads = Units.of(cells.values.where(cells.observed > 0, torch.nan).T).spread
    return spreads[spreads > 0].log().abs().mean().nan_to_num().item()
