"""What a series would be, going by its slow level and its other cycles alone.

No stretch has a say in its own baseline, so an incident of hours or days cannot explain itself.
Values are in units of their column's spread.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lrpca.core.algebra.averages import filled, mean, median, ratio
from lrpca.series.level import BLOCKS, Shift, find_shifts, level_of
from lrpca.series.windows import folded, moving_mean, tamed, window_sums

# The level's window has this many of the longest cycles, or with short ones this many steps; but
# no more than this share of the series.
_LEVEL_CYCLES, _LEVEL_STEPS, _LEVEL_SHARE = 7, 1000, 1 / 3
# How many cycles on each side may give a cycle its pattern. The best for the series is taken.
_REACHES = (4, 16, 64)
# A pattern is averaged over no more than this share of the shortest period.
_WIDEST_BLUR = 1 / 4
# Of their own deviations: how finely means of cycles, and lines through blocks, can follow.
_SEASON_ERROR, _LEVEL_ERROR = 0.01, 0.002


class Baseline(NamedTuple):
    """Of one column."""

    level: np.ndarray
    patterns: np.ndarray
    """A row for each period."""
    proportional: bool
    """Whether the patterns grow with the level."""
    shifts: list[Shift]

    @property
    def season(self) -> np.ndarray:
        return self.patterns.sum(0)

    @property
    def resolution(self) -> float:
        """Departures below this may be the baseline's own errors, even with no noise at all."""
        return float(_SEASON_ERROR * self.season.std() + _LEVEL_ERROR * max(self.level.std(), 1))


class Baselines(NamedTuple):
    """Those of all the columns, side by side."""

    level: np.ndarray
    season: np.ndarray
    resolution: np.ndarray

    @staticmethod
    def of(columns: Sequence[Baseline]) -> "Baselines":
        parts = zip(*((x.level, x.season, x.resolution) for x in columns), strict=True)
        return Baselines(*(np.stack(part, -1) for part in parts))

    @property
    def total(self) -> np.ndarray:
        return self.level + self.season


def block_length(length: int, periods: Sequence[float]) -> int:
    window = min(max(_LEVEL_CYCLES * max(periods, default=0), _LEVEL_STEPS), _LEVEL_SHARE * length)
    return max(round(window / BLOCKS), 1)


def first_baseline(values: np.ndarray, periods: Sequence[float]) -> Baseline:
    """Its level is that of the means over whole cycles, in which the season cancels."""
    whole = max((round(x) for x in periods if x * BLOCKS / 2 <= len(values)), default=1)
    means = median(values) + moving_mean(tamed(values - median(values)), whole)
    level = level_of(means, block_length(len(values), periods), [])
    return Baseline(level, *_patterns(values, level, periods), [])


def refitted(start: Baseline, values: np.ndarray, periods: Sequence[float]) -> Baseline:
    """The level of what the old season leaves, and the season of what that level leaves."""
    rest, block = values - start.season, block_length(len(values), periods)
    shifts = find_shifts(rest, block, start.resolution)
    level = level_of(rest, block, shifts)
    return Baseline(level, *_patterns(values, level, periods), shifts)


def _patterns(
    values: np.ndarray, level: np.ndarray, periods: Sequence[float]
) -> tuple[np.ndarray, bool]:
    """Added to the level, or in proportion to it, whichever predicts better."""
    gains = [np.ones_like(level)]
    if periods and level.min() > 0:
        gains.append(level)
    choices = np.zeros((len(gains), len(periods), len(values)))
    for gain, patterns in zip(gains, choices, strict=True):
        for pattern, period in zip(patterns, periods, strict=True):
            rest = (values - level - patterns.sum(0)) / gain
            pattern += gain * _from_other_cycles(rest, period, _WIDEST_BLUR * periods[0])
    best = int(np.argmin([_error(values - level - patterns.sum(0)) for patterns in choices]))
    return choices[best].copy(), best > 0


def _from_other_cycles(values: np.ndarray, period: float, widest: float) -> np.ndarray:
    """The mean at each phase over the cycles nearby, blurred and shrunk as far as that helps."""
    rows, places = folded(values, period)
    usual = median(rows)
    values = usual[places % len(usual)] + tamed((rows - usual).ravel()[places], 0.9)
    rows.ravel()[places] = values
    seen, rows, whole = rows == rows, filled(rows), round(period)

    def around(pattern: np.ndarray, width: int) -> np.ndarray:
        """Its moving mean, with a cycle more at each end."""
        longer = np.concatenate([pattern[:whole], pattern, pattern[-whole:]])
        return moving_mean(longer, width)[whole:-whole]

    def within(reach: int) -> np.ndarray:
        sums, counts = (window_sums(x, reach, reach) - x for x in (rows, seen))
        pattern = ratio(sums, counts, np.nan).ravel()[places]
        return pattern - around(pattern, whole)  # What is slower is no part of it.

    def shrunk(pattern: np.ndarray) -> np.ndarray:
        pattern = filled(pattern)
        return pattern * ratio(mean(pattern * values), mean(pattern**2 + 0 * values)).clip(0, 1)

    pattern = min(map(within, _REACHES), key=lambda x: _error(values - shrunk(x)))
    best, width = shrunk(pattern), 3
    while width <= widest:
        blurred = shrunk(around(pattern, width))
        if _error(values - blurred) >= _error(values - best):
            break
        best, width = blurred, 2 * width + 1
    return best


def _error(residual: np.ndarray) -> float:
    return float(np.nansum(np.abs(residual)))
