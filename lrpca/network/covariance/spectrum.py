"""The components of a prediction: whether it has a rank after all, and cutting it to one."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra.sampling import gaussian, spread_indices
from lrpca.core.prediction import Prediction
from lrpca.core.residuals.scores import OUTLIER_SCORE
from lrpca.core.residuals.spectral import subspace_svd
from lrpca.kernels import Pair
from lrpca.kernels.scalars import beside
from lrpca.network.covariance.layers import is_inlier
from lrpca.network.covariance.tally import Tally
from lrpca.network.covariance.tiles import Band

# The ratio of two successive singular values that a smooth decay does not reach.
_CLIFF = 2.0
# The spectrum is taken of so many rows and columns, which bounds the cost of its SVD.
_SPECTRUM_LINES = 512
# Further vectors in the subspace iteration, and its rounds.
_SPARE = 5
# The share of a line's degrees of freedom that a fit is taken to leave, even at full rank.
_LEAST_FREEDOM = 0.05


def drops(sigma: Tensor) -> Tensor:
    """Each singular value over the next. The last third may drop by chance, and is left out."""
    return (sigma[..., :-1] / sigma[..., 1:])[..., : 2 * sigma.shape[-1] // 3].nan_to_num()


def rank_at_cliff(prediction: Prediction) -> int | None:
    """Where the spectrum of `expected` drops at once to under its own error, if it does."""
    return ranks_at_cliff([prediction])[0]


@torch.no_grad()
def ranks_at_cliff(predictions: Sequence[Prediction]) -> list[int | None]:
    """For predictions of one shape. Their samples are read in one wait."""
    like = predictions[0].scale
    rows, cols = (beside(like, spread_indices(n, _SPECTRUM_LINES)) for n in like.shape)
    if min(len(rows), len(cols)) < 2:
        return [None] * len(predictions)
    parts = [part for each in predictions for part in each[:2]]
    if max(like.shape) > _SPECTRUM_LINES:
        cells = rows[:, None], cols
        parts = [part[cells] for part in parts]
    expected, scale = torch.stack(parts).cpu().unflatten(0, (-1, 2)).unbind(1)
    centred = expected - expected[:, :1]  # A constant column has no noise, and must come to 0.
    centred = (centred - centred.mean(1, keepdim=True)) / scale.mean(1, keepdim=True)
    sigma = torch.linalg.svdvals(centred.nan_to_num())
    ratios, beyond = drops(sigma), sigma.square().flip(-1).cumsum(-1).flip(-1)[:, 1:]
    steepest = ratios.where(beyond[:, : ratios.shape[1]] < expected[0].numel(), 0.0).max(-1)
    return [int(at) + 1 if size > _CLIFF else None for size, at in zip(*steepest, strict=True)]


def repaired(matrix: Tensor, prediction: Prediction) -> Tensor:
    """`matrix`, with the prediction at its outliers and its gaps."""
    expected, scale = prediction[:2]
    return matrix.where(is_inlier(matrix - expected, scale), expected)


def leading_factors(prediction: Prediction, matrix: Tensor, rank: int) -> Pair:
    """Of the repaired matrix, with its columns weighed by their noise.

    They have `rank` components, and one more if the column means need it. Autograd takes the
    basis as fixed.
    """
    expected, units = repaired(matrix, prediction), prediction.scale.detach().mean(0)
    centred = expected - expected[0]
    mean = centred.mean(0)
    centred = centred.sub_(mean).div_(units)
    with torch.no_grad():
        start = gaussian(len(units), min(rank + _SPARE, *expected.shape), units)
        basis = subspace_svd(centred.matmul, centred.T.matmul, start, _SPARE)[2][:, :rank]
    level = (expected[0] + mean) / units
    factors = Pair(centred @ basis + level @ basis, basis * units[:, None])
    rest = level - basis @ (level @ basis)
    if rest.norm() < 1 + math.sqrt(len(units) / len(expected)):  # No more than noise would give.
        return factors
    return algebra.joined(factors, Pair(torch.ones_like(expected[:, :1]), (rest * units)[:, None]))


def cut_to_rank(prediction: Prediction, matrix: Tensor, factors: Pair) -> Prediction:
    """Each scale grows by what was cut off, so that the cut makes no outliers of its own."""
    expected = factors.rows @ factors.cols.T
    scale = (expected - prediction.expected).abs().div_(OUTLIER_SCORE).add_(prediction.scale)
    noise = Tally.of_matrix(matrix, Band(expected, scale)).noise()
    noise *= allowance(factors.cols.shape[1], min(matrix.shape))
    return Prediction(expected, scale, noise, prediction.doubt, factors)


def allowance(rank: int, length: int) -> float:
    """The noise over the residuals of lines of this length, since a fit takes up a part of it."""
    return 1 / math.sqrt(max(1 - rank / length, _LEAST_FREEDOM))
