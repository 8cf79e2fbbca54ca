"""From a table on a regular grid to an expected value, a scale and a score for each cell.

1. The baseline is a slow level, and a season from the other cycles.
2. Stretches that depart from it are hidden, and it is fitted again without them.
3. The covariance layers predict what it leaves, each cell from all the others.
4. Points are scored against that prediction, and stretches against the baseline.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import binary_opening

from lrpca.core.algebra.averages import filled, mean
from lrpca.core.residuals.scores import OUTLIER_SCORE
from lrpca.series.baseline import Baseline, Baselines, block_length, first_baseline, refitted
from lrpca.series.level import BLOCKS
from lrpca.series.network import SeriesNetwork
from lrpca.series.severity import with_records
from lrpca.series.stretches import scan, widths
from lrpca.series.yardstick import Loudness, Yardstick

# The first finds the incidents, and the second is fitted without them.
_ROUNDS = 2
# The layers find shorter faults by themselves.
_SHORTEST_HIDDEN = 3


class Judgement(NamedTuple):
    """For each cell of the grid."""

    expected: np.ndarray
    scale: np.ndarray
    alarm: np.ndarray
    """Over 3.5 if the cell is part of an incident."""
    severity: np.ndarray
    """For each time."""


class FittedSeries(NamedTuple):
    """What new points go on from."""

    periods: Sequence[float]
    columns: list[Baseline]
    records: np.ndarray


def judge(
    table: np.ndarray, periods: Sequence[float], layers: SeriesNetwork
) -> tuple[Judgement, FittedSeries]:
    """Every column of `table` has values."""
    block, shown = block_length(len(table), periods), table
    columns = [first_baseline(column, periods) for column in table.T]
    for _ in range(_ROUNDS):
        columns = [refitted(old, x, periods) for old, x in zip(columns, shown.T, strict=True)]
        baselines = Baselines.of(columns)
        departure = table - baselines.total
        loudness = Loudness.of(departure, baselines).at(baselines)
        alarm, squares = scan(departure, loudness, block, baselines.resolution)
        shown = np.where(_lasting(alarm, table), np.nan, table)

    even = (shown - baselines.total) / loudness  # The layers would take loud times for faults.
    nearby, scale = (loudness * part for part in layers.predict(even, periods))
    expected = baselines.total + filled(nearby)  # NaN is a phase that was never seen.
    loudness = Loudness.of(shown - expected, baselines).at(baselines)
    points = Yardstick.of_points(table, shown - expected, loudness, baselines.resolution)
    scale = points.bounded(scale, loudness)
    alarm = np.maximum(alarm, points.alarm(table - expected, loudness))
    squares += points.squares(table - expected)
    size = np.sqrt(squares / (1 + len(widths(len(table), block))))
    for j, column in enumerate(columns):
        for at, clearness in column.shifts:  # The level follows a shift, so it leaves no departure.
            alarm[at, j] = max(alarm[at, j], OUTLIER_SCORE * clearness)
            size[at] = np.hypot(size[at], OUTLIER_SCORE * clearness / np.sqrt(len(columns)))
    # Against a short history anything is a record, so the first blocks only set the mark.
    severity, records = with_records(size, np.full(block, size[: block * BLOCKS // 2].max()))
    return Judgement(expected, scale, alarm, severity), FittedSeries(periods, columns, records)


def _lasting(alarm: np.ndarray, table: np.ndarray) -> np.ndarray:
    """The cells of long incidents, unless they are most of their column."""
    lasting = binary_opening(alarm > OUTLIER_SCORE, np.ones((_SHORTEST_HIDDEN, 1)))
    return lasting & (mean(lasting + 0 * table) < 0.5)
