"""How far a point or a stretch must depart to be an incident, and the unit of its size."""

from typing import NamedTuple

import numpy as np
from scipy import special

from lrpca.core.algebra.averages import filled, mean, median, quantile, ratio
from lrpca.core.residuals.scores import OUTLIER_SCORE
from lrpca.series.baseline import Baselines
from lrpca.series.windows import tamed

# That a clean Gaussian series has an event from one width of stretch.
_CHANCE = 0.001
# The spread is read from a quantile, as far out as incidents leave room for: they may take this
# share of the points, or of the stretches, and a few stretches besides.
_ODD_POINTS, _ODD_STRETCHES, _FEW, _MOST_ODD = 0.01, 0.05, 3, 0.4
_FEWEST_FREEDOMS = 8
# What is routine: the worst that a quarter of the parts of the series reach. For Gaussian noise
# that is about this many deviations.
_PARTS, _ROUTINE, _ROUTINE_DEVIATIONS = 32, 0.75, 3.0
# In root mean squares, for a column that is constant but for its incidents.
_LEAST_UNIT = 0.7
# Of the mean loudness. A straight line would fall to zero and below.
_QUIETEST = 0.5
# No scale is under this share of the deviation that most of the column's errors suggest.
_LEAST_SCALE, _MOST_ERRORS = 0.8, 0.8
# A column has ties if one value makes up this share.
_TIED = 0.1


class Loudness(NamedTuple):
    """Noise that grows with the level or the season, as that of counts does. Its mean is 1."""

    centres: np.ndarray
    slopes: np.ndarray

    @staticmethod
    def of(departure: np.ndarray, baselines: Baselines) -> "Loudness":
        size = np.abs(tamed(departure))
        parts = np.array([baselines.level, baselines.season]) + 0 * size
        swings = parts - (centres := mean(parts, 1)[:, None])
        variance = mean(swings**2, 1) + baselines.resolution**2
        return Loudness(centres, ratio(mean(swings * size, 1), variance * mean(size))[:, None])

    def at(self, baselines: Baselines) -> np.ndarray:
        swings = np.array([baselines.level, baselines.season]) - self.centres
        return (1 + (self.slopes * swings).sum(0)).clip(_QUIETEST)


class Yardstick(NamedTuple):
    """For the mean departures over one width. Each field has a value for each column."""

    centre: np.ndarray
    limit: np.ndarray
    """What chance does not reach, where the loudness is 1."""
    unit: np.ndarray
    """What sizes are ranked in: a deviation, or more where the series often has bursts."""
    least: np.ndarray
    """The least scale that is believed."""

    @staticmethod
    def of(means: np.ndarray, loudness: np.ndarray, width: int, floor: np.ndarray) -> "Yardstick":
        """`floor` is the least spread that is believed."""
        stretches = ((means == means).sum(0) / width).clip(1)
        means, loudness = (x[:: max(width // 4, 1)] for x in (means, loudness))
        centre = filled(median(means))
        sizes = np.abs(means - centre)
        odd = min(_ODD_POINTS * width, _ODD_STRETCHES) + _FEW / stretches.max()
        odd = min(odd, _MOST_ODD)
        spread = np.fmax(quantile(sizes / loudness, 1 - odd) / -special.ndtri(odd / 2), floor)
        chance = _CHANCE / (stretches * means.shape[1])
        limit = spread * -special.stdtrit(stretches.clip(_FEWEST_FREEDOMS), chance)
        parts = np.array_split(sizes, int(np.clip(stretches.max() / 2, 1, _PARTS)))
        routine = quantile(np.array([np.fmax.reduce(part) for part in parts]), _ROUTINE)
        units = [spread, routine / _ROUTINE_DEVIATIONS, _LEAST_UNIT * np.sqrt(mean(sizes**2))]
        return Yardstick(centre, limit, np.fmax.reduce(units), floor)

    @staticmethod
    def of_points(
        table: np.ndarray, errors: np.ndarray, loudness: np.ndarray, floor: np.ndarray
    ) -> "Yardstick":
        """Ties raise `least` to their step, since the baseline hides them from the layers."""
        least = quantile(np.abs(errors / loudness), _MOST_ERRORS) / special.ndtri(
            (1 + _MOST_ERRORS) / 2
        )
        for j, column in enumerate(table.T):
            values, counts = np.unique(column[column == column], return_counts=True)
            if len(values) > 1 and counts.max() > _TIED * counts.sum():
                least[j] = max(least[j], np.diff(values).min())
        least = np.maximum(_LEAST_SCALE * least, floor)
        return Yardstick.of(errors, loudness, 1, floor)._replace(least=least)

    def reach(self, loudness: np.ndarray) -> np.ndarray:
        """The limit rises at loud times. It does not fall at quiet ones, which have bursts too."""
        return self.limit * np.maximum(loudness, 1)

    def bounded(self, scale: np.ndarray, loudness: np.ndarray) -> np.ndarray:
        """The layers' scale for points: no less than `least`, but any incident is an outlier."""
        return np.minimum(
            np.fmax(scale, self.least * loudness), self.reach(loudness) / OUTLIER_SCORE
        )

    def alarm(self, means: np.ndarray, loudness: np.ndarray) -> np.ndarray:
        """Over 3.5 where the limit is passed. Zero at gaps."""
        return OUTLIER_SCORE * filled(np.abs(means - self.centre)) / self.reach(loudness)

    def squares(self, means: np.ndarray) -> np.ndarray:
        """For each time, the mean over the columns of the squared size. Zero at gaps."""
        return (filled((means - self.centre) / self.unit) ** 2).mean(1)
