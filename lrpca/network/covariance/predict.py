"""From a matrix to its `Prediction`: which way round to read it, its noise, and any doubt."""

import torch
from torch import Tensor

from lrpca.core.algebra.sampling import spread_indices
from lrpca.core.prediction import Prediction
from lrpca.kernels.scalars import beside
from lrpca.network.covariance import hidden, tiles
from lrpca.network.covariance.model import FEWEST_CELLS, CovarianceNetwork
from lrpca.network.covariance.tally import Tally
from lrpca.network.covariance.units import Units

# The way round is judged on so many rows and columns, which costs little beside a layer.
_LINES = 128
# With fewer rows, a column has no spread to compare.
_FEWEST_ROWS = 4
# In logarithms of spreads. Lines of one unit seldom differ by as much.
_UNEVEN = 1.0
# Columns are the custom, so rows must be this many times as uneven to be taken for the variables.
_CLEARLY = 1.5


def predict(network: CovarianceNetwork, matrix: Tensor) -> Prediction:
    """`matrix` has NaN at its gaps, and no line without a cell."""
    return predict_each(network, matrix[None])[0]


def predict_each(network: CovarianceNetwork, stack: Tensor) -> list[Prediction]:
    """For each matrix of (batch, m, n), what `predict` gives. They share each layer's calls."""
    turned, found = _have_variables_in_rows(stack), {}
    for transposed, members in tiles.alike(turned, stack, len(stack)):
        part = stack if len(members) == len(stack) else stack[members]
        each = _by_columns(network, part.mT if transposed else part)
        found[transposed] = map(_transposed, each) if transposed else iter(each)
    return [next(found[transposed]) for transposed in turned]


def _by_columns(network: CovarianceNetwork, stack: Tensor) -> list[Prediction]:
    band = tiles.predict(network, stack)
    tallies = Tally.of_matrix(stack, band).members()
    found = [
        Prediction(expected, scale, tally.noise(), tally.doubt())
        for expected, scale, tally in zip(*band, tallies, strict=True)
    ]
    enough = hidden.WELL_OBSERVED * stack[0].numel()
    if gappy := [k for k, tally in enumerate(tallies) if tally.observed.sum() < enough]:
        part, *rest = (x if len(gappy) == len(x) else x[gappy] for x in (stack, *band))
        for k, check in zip(gappy, hidden.checks(network, part, tiles.Band(*rest)), strict=True):
            found[k] = found[k]._replace(
                expected=check.filled(stack[k], found[k].expected),
                noise=max(found[k].noise, check.noise),
                optimism=check.optimism,
            )
    return found


def _transposed(found: Prediction) -> Prediction:
    return found._replace(expected=found.expected.T.contiguous(), scale=found.scale.T.contiguous())


@torch.no_grad()
def _have_variables_in_rows(stack: Tensor) -> list[bool]:
    """Columns are taken for the variables, unless it is plainly the rows that have units.

    It is the other way round if the columns are very short, or too many to be fitted whole.
    """
    count, m, n = stack.shape
    if n < FEWEST_CELLS or m < _FEWEST_ROWS:
        return [m < n] * count
    rows, cols = (beside(stack, spread_indices(length, _LINES)) for length in (m, n))
    sample = stack[:, rows[:, None], cols]
    wide = m < n and (m < FEWEST_CELLS or m * n > tiles.WHOLE)
    usual, other = map(_unevenness, (sample.mT, sample) if wide else (sample, sample.mT))
    plainly = usual > ((1 if wide else _CLEARLY) * other).clamp_min(_UNEVEN)
    return [wide != each for each in plainly.tolist()]


def _unevenness(stack: Tensor) -> Tensor:
    """How far the rows' spreads are from 1, in logarithms, once the columns have one unit."""
    cells = Units.of(stack.mT).cells(stack.mT)
    spreads = Units.of(cells.values.where(cells.observed > 0, torch.nan).mT).spread
    return spreads.where(spreads > 0, torch.nan).log().abs().nanmean((1, 2)).nan_to_num()
