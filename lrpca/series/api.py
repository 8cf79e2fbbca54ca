"""`decompose_series`."""

import warnings
from collections.abc import Sequence
from datetime import timedelta
from functools import partial
from time import perf_counter
from typing import Any, cast

import numpy as np
import torch

from lrpca.api import solver_for
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.series.future import Past
from lrpca.series.grid import TimeGrid, distinct, gathered
from lrpca.series.inputs import Rows, require_room
from lrpca.series.layout import Layout
from lrpca.series.model import judge
from lrpca.series.network import SeriesNetwork
from lrpca.series.periods import find_periods
from lrpca.series.result import SeriesResult

# With fewer there is no telling what is usual.
FEWEST_POINTS = 16

Period = float | str | timedelta


def decompose_series(
    y: Any,
    period: Period | Sequence[Period] | None = None,
    *,
    device: str | torch.device | None = None,
) -> SeriesResult:
    """Find what a time series should have been, and its incidents. `y` is never modified.

    Args:
        y: One series, or a table of them with time down the rows: a NumPy array, a tensor, or a
            pandas Series or DataFrame. NaN marks a missing value. An index of times may be uneven,
            repeated or unsorted. Without one, the rows are evenly spaced.
        period: The length of a cycle, or several: in steps, or as a duration such as "24h" if
            there are times. None finds them, and 0 says that there is none.
        device: Where the learned layers run. By default, where `y` is.
    """
    return decompose_rows(Rows.of(y), period, device)


def decompose_rows(rows: Rows, period: Any, device: str | torch.device | None) -> SeriesResult:
    network = cast(AdaptiveNetwork, solver_for("lrpca")).covariance
    started, layers = perf_counter(), SeriesNetwork(network, rows.kind.device_for(device))
    _usable_columns(rows.values)
    grid, slots = _on_a_grid(rows)
    require_room((int(slots.max()) + 1) * rows.values.shape[1])
    table = gathered(rows.values, slots)
    used = _usable_columns(table)
    if not used.all():
        names = ", ".join(str(name) for name, ok in zip(rows.names, used, strict=True) if not ok)
        message = f"these columns have under {FEWEST_POINTS} values, and were not judged: {names}"
        warnings.warn(message, stacklevel=3)

    layout = Layout.of(table, used, grid)
    table = layout.standardised(table)
    if period is None:
        periods = find_periods(table, [] if grid is None else grid.calendar)
    else:
        periods = _given_periods(period, grid, len(table))
    judged, fit = judge(table, periods, layers)
    past = partial(Past.of, table, fit, layers)
    return SeriesResult(rows, slots, layout, judged, periods, past, started)


def _on_a_grid(rows: Rows) -> tuple[TimeGrid | None, np.ndarray]:
    if rows.times is None:
        return None, rows.positions()
    grid = TimeGrid.of(rows.times, rows.values)
    if 2 * len(distinct(rows.times.universal)) <= len(rows.values):
        message = "most timestamps repeat, and their rows were averaged; if they are of several "
        warnings.warn(message + "series, give each series a column", stacklevel=4)
    return grid, grid.slots(rows.times)


def _usable_columns(table: np.ndarray) -> np.ndarray:
    counts = (table == table).sum(0)
    if counts.max() < FEWEST_POINTS:
        turned = "; if time runs along the rows, transpose it" * (table.shape[1] > len(table))
        raise ValueError(
            f"the series is too short: it has values at {counts.max()} times; give at least "
            f"{FEWEST_POINTS}{turned}"
        )
    return counts >= FEWEST_POINTS


def _given_periods(period: Any, grid: TimeGrid | None, length: int) -> tuple[float, ...]:
    periods = set()
    for one in period if isinstance(period, list | tuple) or np.ndim(period) else [period]:
        if (steps := _in_steps(one, grid)) == 0:
            continue
        if not steps >= 2:
            raise ValueError(f"the period {one} is under 2 steps; give a longer one, or 0 for none")
        if 2 * steps > length:
            raise ValueError(
                f"the series is too short for the period {one}: its {length:,} steps hold under "
                "two cycles; give more data or a shorter period"
            )
        periods.add(int(steps) if steps == int(steps) else steps)
    return tuple(sorted(periods))


def _in_steps(period: Any, grid: TimeGrid | None) -> float:
    if not isinstance(period, timedelta | np.timedelta64):
        try:
            return float(period)
        except ValueError:
            pass
    if grid is None:
        raise ValueError(
            f"the series has no timestamps; give the period in rows, not as {period!r}"
        )
    import pandas as pd

    try:
        with warnings.catch_warnings(action="ignore"):  # Of the case of a unit's letter.
            return grid.steps_in(pd.Timedelta(period) / pd.Timedelta(microseconds=1))
    except ValueError:
        raise ValueError(
            f"{period!r} is no period; give a number of steps, or a duration such as 24h or 7D"
        ) from None
