"""What `decompose_series` returns."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy.linalg import norm

from lrpca.core.algebra.averages import median
from lrpca.core.prediction import PredictedFit, Prediction
from lrpca.core.residuals.scores import OUTLIER_SCORE
from lrpca.core.result import Result
from lrpca.kernels.reference.peak import GAUSSIAN_MEDIAN
from lrpca.series.events import Event, find_events
from lrpca.series.future import Past
from lrpca.series.grid import gathered
from lrpca.series.inputs import Rows, require_room
from lrpca.series.layout import Layout
from lrpca.series.model import Judgement
from lrpca.series.severity import time_scores

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame, DateOffset, Timedelta

# With fewer rows in shared slots, their scatter may be a fault's.
_FEWEST_SHARED = 16


class SeriesResult(Result):
    """A `Result` in the input's order, with the incidents. Its status is always "converged".

    `low_rank` is what each value should have been, going by the others.
    """

    def __init__(
        self,
        rows: Rows,
        slots: np.ndarray,
        layout: Layout,
        judged: Judgement,
        periods: tuple[float, ...],
        past: Past | Callable[[], Past],
        started: float,
    ) -> None:
        self._rows, self._slots, self._layout = rows, slots, layout
        self._periods, self._source = periods, past
        expected, scale = (layout.widened(x[slots] * layout.spread, np.nan) for x in judged[:2])
        scale = np.hypot(scale, _scatter(rows.values, slots))
        alarm = layout.widened(judged.alarm[slots], 0) * (rows.values == rows.values)
        self._verdict = Judgement(
            expected, scale, alarm, time_scores(alarm, judged.severity[slots])
        )
        noise = _noise(rows.values - expected, scale)
        found = Prediction(torch.from_numpy(expected), torch.from_numpy(scale), noise)
        fit = PredictedFit.at_once(torch.from_numpy(rows.values), found, found.rank, started)
        super().__init__([fit], rows.kind, batched=False)

    @cached_property
    def time_scores(self) -> Any:
        """For each row, how unusual it is, with the stretches that it belongs to.

        It is over 3.5 in an incident, and 0 for a row with no value.
        """
        rows = self._rows
        labels = None if rows.index is None else (rows.index, rows.names if rows.flat else [None])
        kind = replace(rows.kind, labels=labels, axes=None)
        return kind.matrix(torch.from_numpy(self._verdict.severity))

    @cached_property
    def events(self) -> "DataFrame":
        """A row for each incident, worst first: `start`, `end`, `score` and `columns`.

        `start` and `end` are the labels of its first and last rows, or their positions if the
        input had no index. `columns` lists the series that it shows in, worst first.
        """
        import pandas as pd

        index, names = self._rows.index, self._rows.names
        index = pd.RangeIndex(len(self._slots)) if index is None else index.to_flat_index()
        return pd.DataFrame(
            {
                "start": index[[event.first for event in self._events]],
                "end": index[[event.last for event in self._events]],
                "score": np.array([event.score for event in self._events]),
                "columns": [[names[j] for j in event.columns] for event in self._events],
            }
        )

    @property
    def periods(self) -> tuple[float, ...]:
        """The lengths of the cycles, shortest first, in units of `step`. Empty for none."""
        return tuple(int(x) if x == int(x) else float(x) for x in self._periods)

    @property
    def step(self) -> "Timedelta | DateOffset | None":
        """The time that one step stands for, or None if the series had no times."""
        return None if self._layout.grid is None else self._layout.grid.duration

    def score_new(self, y: Any) -> "SeriesResult":
        """Judge the rows that follow, each from those up to it alone, without fitting again.

        `y` has the same columns, and later times if the series had times. This result is not
        changed. Call `score_new` on the one that is returned to go on from there.
        """
        started, rows, grid, past = perf_counter(), Rows.of(y), self._layout.grid, self._past
        named = rows.index is not None and self._rows.index is not None and not rows.flat
        if len(rows.names) != len(self._rows.names) or (
            named and not self._rows.flat and rows.names != self._rows.names
        ):
            raise ValueError(f"the new rows have the columns {rows.names}; give {self._rows.names}")
        if not len(rows.values):
            raise ValueError("there are no new rows; give at least one")
        if grid is None or rows.times is None:
            slots = np.arange(len(rows.values))
        else:
            if self._rows.times and rows.times.universal.min() <= self._rows.times.universal.max():
                raise ValueError("the new rows overlap the old ones in time; give only later rows")
            # A row in a slot that has been judged, as when the clocks go back, takes the next.
            slots = (grid.slots(rows.times) - past.end).clip(0)
        require_room((int(slots.max()) + 1) * len(rows.names))
        judged, past = past.judge(self._layout.standardised(gathered(rows.values, slots)))
        return SeriesResult(rows, slots, self._layout, judged, self._periods, past, started)

    def plot(self) -> "Figure":
        """The series with its expected band, its outliers and its incidents, and `time_scores`.

        The figure belongs to no window: save it with `savefig`, or show it in a notebook.
        """
        from lrpca.series.picture import draw  # Matplotlib is slow to import.

        return draw(self._rows, self._order, self._slots, self._verdict, self._events, self._title)

    def __repr__(self) -> str:
        return (
            f"SeriesResult(periods={self.periods}, events={len(self._events)}, "
            f"noise={self.noise:.3g})"
        )

    @property
    def _title(self) -> str:
        count, grid = len(self._events), self._layout.grid
        cycles = [f"{x:.5g} steps" if grid is None else grid.in_words(x) for x in self._periods]
        periods = f"period{'s' * (len(cycles) > 1)} of {' and '.join(cycles)}"
        return f"{count:,} incident{'s' * (count != 1)}; {periods if cycles else 'no period'}"

    @cached_property
    def _order(self) -> np.ndarray:
        times = self._rows.times
        return np.argsort(self._slots if times is None else times.universal, kind="stable")

    @cached_property
    def _events(self) -> list[Event]:
        return find_events(self._verdict.alarm, self._verdict.severity, self._slots, self._order)

    @cached_property
    def _past(self) -> Past:
        return self._source if isinstance(self._source, Past) else self._source()


def _noise(residual: np.ndarray, scale: np.ndarray) -> float:
    """The root mean square of the residuals that are not outliers. BLAS's norm cannot underflow."""
    good = residual[np.abs(residual) / OUTLIER_SCORE <= scale]
    return float(norm(good, check_finite=False) / np.sqrt(max(len(good), 1)))


def _scatter(values: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """For rows that share a slot, the deviation about its mean, which is what was predicted."""
    counts = np.bincount(slots)[slots, None]
    if not (shared := counts[:, 0] > 1).any():
        return np.zeros(1)
    apart = np.abs(values - gathered(values, slots)[slots]) * np.sqrt(counts / (counts - 1).clip(1))
    enough = shared.sum() >= _FEWEST_SHARED
    return enough * shared[:, None] * np.nan_to_num(median(apart[shared])) / GAUSSIAN_MEDIAN
