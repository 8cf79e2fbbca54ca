"""How far a row lies from the bulk of the rows, across their pattern or far out along it."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from lrpca.core.algebra.averages import filled, median, ratio, typical_size
from lrpca.core.algebra.sampling import spread_indices
from lrpca.kernels.reference.peak import GAUSSIAN_MEDIAN

# The bulk is this share of the rows, so that a group of odd ones cannot shape it.
_BULK = 0.75
# Rounds of keeping the nearest rows and fitting again. The bulk changes little after these.
_ROUNDS = 4
# Of the mean variance. Without it, directions that hardly vary would decide everything.
_RIDGE = 0.1
# The bulk is fitted to a sample of this size, with at least this many rows.
_MOST_ENTRIES, _FEWEST_ROWS = 1 << 20, 512
# A column's unit is its deviation, but not over this many times a robust one.
_WIDEST = 3.0
# Of the median score, for rows that are nearly all alike.
_LEAST_SPREAD = 0.02


class Bulk(NamedTuple):
    """A Gaussian that is fitted to the rows nearest to it, in the manner of MCD."""

    mean: np.ndarray
    gain: np.ndarray
    axes: np.ndarray
    variances: np.ndarray
    """Along the axes, with the ridge."""
    ridge: float
    """The variance in any other direction."""
    percentiles: np.ndarray
    """Of the distances of the rows that it was made from, had each been left out."""

    @staticmethod
    def of(rows: np.ndarray) -> "Bulk":
        """`rows` has no gaps."""
        size = max(_FEWEST_ROWS, _MOST_ENTRIES // rows.shape[1])
        rows = rows[spread_indices(len(rows), size).numpy()].astype(np.float64)
        centre, gain = median(rows), _gains(rows)
        scaled = (rows - centre) * gain
        squares = np.square(scaled).sum(1)
        for _ in range(_ROUNDS):
            inside = squares <= np.quantile(squares, _BULK, method="higher")
            mean = scaled[inside].mean(0)
            _, sizes, axes = np.linalg.svd(scaled[inside] - mean, full_matrices=False)
            variances = np.square(sizes) / inside.sum()
            ridge = _RIDGE * variances.sum() / max(np.count_nonzero(gain), 1) or 1.0
            origin = centre + ratio(mean, gain)
            bulk = Bulk(origin, gain, axes, variances + ridge, ridge, np.ones(1))
            squares = bulk._squares(rows)
            # A row of the bulk has drawn it near. This is its distance had it been left out.
            squares[inside] /= (1 - (1 + squares[inside]) / inside.sum()).clip(1e-3)
        return bulk._replace(percentiles=np.percentile(np.sqrt(squares), np.arange(101)))

    def distances(self, rows: np.ndarray) -> np.ndarray:
        """Mahalanobis', over the median one."""
        return np.sqrt(self._squares(rows)) / self._usual

    def limit(self, scores: np.ndarray, deviations: float) -> float:
        """For the `scores` of training rows. New rows lie further out than those of the bulk."""
        return max(_limit(x, deviations) for x in (scores, self.percentiles / self._usual))

    @property
    def _usual(self) -> float:
        return float(np.median(self.percentiles)) or 1.0

    def _squares(self, rows: np.ndarray) -> np.ndarray:
        scaled = ((rows - self.mean) * self.gain).clip(-1e100, 1e100)
        along = scaled @ self.axes.T
        beyond = np.square(scaled - along @ self.axes).sum(1)
        return np.square(along) @ (1 / self.variances) + beyond / self.ridge


def _limit(scores: np.ndarray, deviations: float) -> float:
    """So many robust deviations over the median, on a scale where χ-like scores are symmetric."""
    roots = scores ** (2 / 3)
    low, middle, high = np.quantile(roots, [0.25, 0.5, 0.6])
    # From both sides of the median, but not so far up that odd rows would widen it.
    below, above = ((x - middle) / NormalDist().inv_cdf(at) for x, at in ((low, 0.25), (high, 0.6)))
    spread = max(below, above, _LEAST_SPREAD * middle)
    return float(middle + deviations * spread) ** 1.5


def _gains(rows: np.ndarray) -> np.ndarray:
    """The reciprocal of each column's unit, or 0 for a constant one."""
    robust = filled(typical_size(rows - median(rows))) / GAUSSIAN_MEDIAN
    unit = rows.clip(-1e100, 1e100).std(0).clip(robust, _WIDEST * robust)
    return ratio(np.ones(1), unit)
