"""From timestamps, which may be uneven, repeated or unsorted, to the slots of a regular grid."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from lrpca.core.algebra.averages import mean, ratio
from lrpca.series.windows import shifted

if TYPE_CHECKING:
    from pandas import DateOffset, Timedelta

    from lrpca.io.tables.dates import Times

_SECOND, _DAY = 10**6, 86_400 * 10**6
_YEAR = 365.2425 * _DAY
_UNITS = {"year": _YEAR, "day": _DAY, "hour": _DAY / 24, "minute": 60 * _SECOND, "second": _SECOND}
# What loggers are set to, in microseconds. A measured step this near to one is that one.
_ROUND_STEPS = np.outer(
    [1e3, _SECOND, 60 * _SECOND, 3600 * _SECOND, _DAY], [1, 2, 3, 4, 5, 6, 7, 10, 12, 15, 20, 30]
).ravel()
_NEAR = 0.02
# With this share of equal steps, the step is not measured but known.
_EVEN = 0.9
# The grid may have this many slots for each row, and a short series this many in all.
MOST_SLOTS_A_ROW, _ALWAYS_ROOM = 20, 100_000


@dataclass(frozen=True)
class TimeGrid:
    """Slot k is at `origin` + k `step`, in microseconds or in months."""

    origin: float
    step: float
    monthly: bool = False
    local: bool = True

    @staticmethod
    def of(times: "Times", values: np.ndarray) -> "TimeGrid":
        """Across a change of the clocks, people keep to the local time and machines may not."""
        grid = TimeGrid._through(times.local)
        if not np.ptp(times.local - times.universal) or grid.monthly or 2 * grid.step > _DAY:
            return grid

        def change_in_a_day(grid: TimeGrid) -> np.ndarray:
            table = gathered(values, grid.slots(times))
            return mean(np.abs(table - shifted(table, round(_DAY / grid.step))))

        other = replace(TimeGrid._through(times.universal), local=False)
        return other if ratio(change_in_a_day(other), change_in_a_day(grid), 1).mean() < 1 else grid

    @staticmethod
    def _through(stamps: np.ndarray) -> "TimeGrid":
        times = distinct(stamps)
        if len(times) < 2:
            raise ValueError("every row has the same timestamp; give each its own, or give none")
        gaps = np.diff(times)
        usual = np.quantile(gaps, 0.5, method="lower")
        months = _months(times)
        if usual >= 28 * _DAY and abs(usual * 12 / _YEAR - round(usual * 12 / _YEAR)) < 0.1:
            return TimeGrid(months[0], round(usual * 12 / _YEAR), monthly=True)
        span, most = np.ptp(times), max(MOST_SLOTS_A_ROW * len(stamps), _ALWAYS_ROOM)
        # A step of no whole number of microseconds is rounded both ways.
        even = np.abs(gaps - usual) <= 1
        step = gaps[even if even.mean() > 1 / 3 else np.abs(gaps - usual) <= usual / 2].mean()
        if span > most * step:  # Rows that come in bursts share their slots.
            step = np.sort(gaps)[: -1 - len(gaps) // 100].mean()
        if span > most * step:
            ends = times[gaps.argmax() :][:2].astype("datetime64[us]").astype("datetime64[s]")
            raise ValueError(
                f"the timestamps jump from {ends[0]} to {ends[1]}, which leaves the series nearly "
                "all gaps; correct them, or take each part alone"
            )
        nearest = _ROUND_STEPS[np.abs(_ROUND_STEPS - step).argmin()]
        step = nearest if abs(nearest - step) <= _NEAR * step and even.mean() < _EVEN else step
        # Centred on the timestamps' mean phase, so that jitter does not throw them into two slots.
        phase = np.angle(np.exp(2j * np.pi * ((times - times[0]) / step % 1)).sum())
        return TimeGrid(times[0] + round(step * phase / (2 * np.pi)), float(step))

    def slots(self, times: "Times") -> np.ndarray:
        stamps = times.local if self.local else times.universal
        places = (_months(stamps) if self.monthly else stamps) - self.origin
        return np.floor(places / self.step + 0.5).astype(np.int64)

    @property
    def microseconds(self) -> float:
        return self.step * _YEAR / 12 if self.monthly else self.step

    @property
    def duration(self) -> "Timedelta | DateOffset":
        from pandas import DateOffset, Timedelta

        if self.monthly:
            return DateOffset(months=int(self.step))
        return Timedelta(microseconds=self.step)

    def in_words(self, steps: float) -> str:
        """Such as "7 days"."""
        length = steps * self.microseconds
        unit = next((x for x in _UNITS if length >= (1 - _NEAR) * _UNITS[x]), "second")
        count = f"{length / _UNITS[unit]:.4g}"
        return f"{count} {unit}{'s' * (count != '1')}"

    @property
    def calendar(self) -> list[float]:
        """An hour, a day, a week and a year, in steps."""
        return [self.steps_in(length) for length in (_DAY / 24, _DAY, 7 * _DAY, _YEAR)]

    def steps_in(self, microseconds: float) -> float:
        steps = microseconds / self.microseconds
        return round(steps, 1 if self.monthly else 6)


def distinct(stamps: np.ndarray) -> np.ndarray:
    """As `np.unique`, whose hash table is far slower on times that are nearly in order."""
    ordered = np.sort(stamps, kind="stable")
    return ordered[np.append(True, np.diff(ordered) > 0)]


def gathered(values: np.ndarray, slots: np.ndarray, length: int = 0) -> np.ndarray:
    """The mean of the rows in each slot, and NaN where there are none."""
    length, seen = max(length, slots.max() + 1), values == values
    sums, counts = (
        np.column_stack([np.bincount(slots, column, length) for column in x.T])
        for x in (np.where(seen, values, 0), seen)
    )
    return ratio(sums, counts, np.nan)


def _months(stamps: np.ndarray) -> np.ndarray:
    return stamps.astype("datetime64[us]").astype("datetime64[M]").astype(np.int64)
