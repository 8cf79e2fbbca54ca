"""From scores to a list of incidents."""

from typing import NamedTuple

import numpy as np

from lrpca.core.residuals.scores import OUTLIER_SCORE

# Two alarms are one incident if the lull is no longer than this many steps, or than the shorter.
_SHORT_LULL = 2


class Event(NamedTuple):
    first: int
    last: int
    """Rows of the input: the earliest and the latest in time."""
    score: float
    columns: list[int]
    """Worst first."""


def find_events(
    alarm: np.ndarray, scores: np.ndarray, slots: np.ndarray, order: np.ndarray
) -> list[Event]:
    """Worst first. `alarm` and `scores` have the input's rows, and `order` sorts those by time."""
    raised = order[(alarm[order] > OUTLIER_SCORE).any(1)]
    times = slots[raised]
    if not len(times):
        return []
    breaks = np.flatnonzero(np.diff(times) > 1 + _SHORT_LULL).tolist()
    runs: list[tuple[int, int]] = []
    for start, stop in zip([0, *(k + 1 for k in breaks)], [*breaks, len(times) - 1], strict=True):
        while runs and times[start] - times[runs[-1][1]] <= min(
            times[stop] - times[start], times[runs[-1][1]] - times[runs[-1][0]]
        ):
            start = runs.pop()[0]
        runs.append((start, stop))
    events = []
    for start, stop in runs:
        rows = raised[start : stop + 1]
        worst = alarm[rows].max(0)
        columns = np.argsort(-worst, kind="stable")[: (worst > OUTLIER_SCORE).sum()].tolist()
        events.append(Event(int(rows[0]), int(rows[-1]), float(scores[rows].max()), columns))
    return sorted(events, key=lambda event: -event.score)
