"""Judging new points by a fitted series, each from what came before it.

The season goes on as in the last cycle, and the level is a line through the latest blocks. What
they leave is embedded by lags, and placed in one fit of the layers. Stretches end at the point
judged. All limits come from treating the fitted series in the same way.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d

from lrpca.core.algebra.averages import filled, median, ratio
from lrpca.core.residuals.scores import OUTLIER_SCORE
from lrpca.network.covariance import tiles
from lrpca.series.baseline import Baselines, block_length
from lrpca.series.level import BLOCKS, block_centres, lines
from lrpca.series.model import FittedSeries, Judgement
from lrpca.series.network import LAGS, SeriesNetwork
from lrpca.series.severity import with_records
from lrpca.series.stretches import stretch_means, widths
from lrpca.series.yardstick import Loudness, Yardstick

# Of the fitted series, the latest steps set the limits.
_MOST_STEPS = 1 << 16


@dataclass(frozen=True)
class Course:
    """How the fitted series was going at its end. Slots are counted from its start."""

    end: int
    level: np.ndarray
    last_cycles: list[tuple[float, np.ndarray]]
    """Each period, and its pattern over the steps before `end`."""
    proportional: np.ndarray

    @staticmethod
    def of(fit: FittedSeries) -> "Course":
        patterns = np.stack([column.patterns for column in fit.columns], -1)
        return Course(
            patterns.shape[1],
            np.array([column.level[-1] for column in fit.columns]),
            [(x, y[-int(np.ceil(x)) - 1 :]) for x, y in zip(fit.periods, patterns, strict=True)],
            np.array([column.proportional for column in fit.columns]),
        )

    def season(self, slots: np.ndarray) -> np.ndarray:
        season = np.zeros((len(slots), len(self.level)))
        for period, pattern in self.last_cycles:
            season += pattern[-1 - np.round((self.end - 1 - slots) % period).astype(int)]
        return season

    def growth(self, slots: np.ndarray, level: np.ndarray) -> np.ndarray:
        """The share by which a proportional season has grown since the end."""
        growth = ratio(level - self.level, self.proportional * self.level).clip(-1)
        return growth * (slots >= self.end)[:, None]


@dataclass(frozen=True)
class Past:
    """All that new points need. The first three fields move on with them."""

    end: int
    """The first slot that is new."""
    recent: np.ndarray
    """The latest values less their season, from the start of a block."""
    records: np.ndarray
    block: int
    course: Course
    layers: SeriesNetwork
    fitted: tiles.Fitted
    loudness: Loudness
    points: Yardstick
    stretches: dict[int, Yardstick]
    resolution: np.ndarray

    @staticmethod
    def of(table: np.ndarray, fit: FittedSeries, layers: SeriesNetwork) -> "Past":
        end, block = len(table), block_length(len(table), fit.periods)
        whole = Baselines.of(fit.columns)
        flat = table - whole.season
        for values, column in zip(flat.T, fit.columns, strict=True):
            for shift in column.shifts:  # As if it had always been at its present level.
                values[: shift.at] += column.level[shift.at] - column.level[shift.at - 1]
        kept = slice(-max(_MOST_STEPS, 3 * BLOCKS * block), None)
        level = _trailing_level(flat[kept], block, whole.level[-1])
        first = block * BLOCKS // 2  # Earlier blocks have too little before them.
        departure, floor = (flat[kept] - level)[first:], whole.resolution
        baselines = Baselines(level[first:], whole.season[kept][first:], floor)
        loudness = Loudness.of(departure, baselines)
        loud = loudness.at(baselines)

        fitted = layers.fit(departure / loud)
        errors = departure - loud * filled(layers.place(fitted, departure / loud)[0])
        stretches = {
            width: Yardstick.of(*_trailing_means(departure, loud, width), width, floor)
            for width in widths(end, block)
        }
        return Past(
            end=end,
            recent=flat[_first_recent(end, block) :],
            records=fit.records,
            block=block,
            course=Course.of(fit),
            layers=layers,
            fitted=fitted,
            loudness=loudness,
            points=Yardstick.of_points(table, errors, loud, floor),
            stretches=stretches,
            resolution=floor,
        )

    def judge(self, table: np.ndarray) -> tuple[Judgement, "Past"]:
        """`table` has the slots from `end` on."""
        end, start = self.end + len(table), self.end - len(self.recent)
        slots, new = np.arange(start, end), slice(-len(table), None)
        season = self.course.season(slots)
        flat = np.concatenate([self.recent, table - season[new]])
        level = _trailing_level(flat, self.block, self.course.level)
        grown = season * self.course.growth(slots, level)
        near = slice(max(len(self.recent) - 2 * max(*self.stretches, LAGS), 0), None)
        baselines = Baselines(level[near], (season + grown)[near], self.resolution)
        departure, loud = (flat - level - grown)[near], self.loudness.at(baselines)

        nearby, scale = (loud * x for x in self.layers.place(self.fitted, departure / loud))
        nearby = filled(nearby)
        lasting = self._lasting(departure, loud)
        point = self.stretches[1].alarm(departure, loud)
        alarm = np.maximum.reduce([lasting, point, self.points.alarm(departure - nearby, loud)])
        expected = baselines.total + np.where(lasting > OUTLIER_SCORE, 0, nearby)
        scale = self.points.bounded(scale, loud)

        squares = [self.points.squares(departure - nearby)]
        for width, yardstick in self.stretches.items():
            squares.append(yardstick.squares(stretch_means(departure, width - 1, 0)))
        severity, records = with_records(np.sqrt(np.mean(squares, 0))[new], self.records)
        recent = flat[_first_recent(end, self.block) - start :]
        judged = Judgement(expected[new], scale[new], alarm[new], severity)
        return judged, replace(self, end=end, recent=recent, records=records)

    def _lasting(self, departure: np.ndarray, loud: np.ndarray) -> np.ndarray:
        """The alarm of the worst stretch that ends at each point and is still going on."""
        # A spike counts for no more than the limit, so it raises no stretch by itself.
        centre, reach = self.stretches[1].centre, self.stretches[1].reach(loud)
        departure = departure.clip(centre - reach, centre + reach)
        low, high = np.full_like(departure, -np.inf), np.full_like(departure, np.inf)
        best, lasting = np.zeros_like(departure), np.zeros_like(departure)
        for width, yardstick in self.stretches.items():
            means, louder = _trailing_means(departure, loud, width)
            size, slack = means - yardstick.centre, yardstick.reach(louder) / 2
            scores = yardstick.alarm(means, louder)
            narrower = maximum_filter1d(best, width, 0, mode="constant", origin=(width - 1) // 2)
            scores *= scores > narrower
            best = np.maximum(best, scores)
            if width > 1:  # It has ended if a shorter stretch is plainly under half its size.
                going_on = np.abs(size) / 2 <= np.where(size > 0, high, -low)
                lasting = np.maximum(lasting, going_on * scores)
            low, high = np.fmax(low, size - slack), np.fmin(high, size + slack)
        return lasting


def _first_recent(end: int, block: int) -> int:
    """Two windows of the level back: one for the stretches, and one for the level under those."""
    return max(end // block - 2 * BLOCKS, 0) * block


def _trailing_means(
    departure: np.ndarray, loud: np.ndarray, width: int
) -> tuple[np.ndarray, np.ndarray]:
    return stretch_means(departure, width - 1, 0), stretch_means(loud, width - 1, 0)


def _trailing_level(flat: np.ndarray, block: int, otherwise: np.ndarray) -> np.ndarray:
    """In each block, the line through those before it."""
    level, steps = np.empty_like(flat), np.arange(len(flat))
    for j, column in enumerate(flat.T):
        centres = np.append(np.full(BLOCKS, np.nan), block_centres(column, block)[:-1])
        windows = sliding_window_view(centres, BLOCKS)
        times = np.broadcast_to(block * (np.arange(-BLOCKS, 0) + 0.5) - 0.5, windows.shape)
        heights, slopes = lines(times, windows)
        few = (windows == windows).sum(1) < BLOCKS // 2
        heights, slopes = np.where(few, median(windows, 1), heights), np.where(few, 0, slopes)
        heights = np.nan_to_num(heights, nan=otherwise[j])
        level[:, j] = heights[steps // block] + slopes[steps // block] * (steps % block)
    return level
