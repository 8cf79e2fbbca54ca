"""One picture of a series: its values, the expected band, the outliers and the incidents."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from lrpca.core.residuals.scores import OUTLIER_SCORE
from lrpca.series.events import Event
from lrpca.series.inputs import Rows
from lrpca.series.model import Judgement

_MOST_SERIES, _MOST_SHADED, _MOST_NUMBERED, _CLOSE_UPS = 6, 100, 10, 4
# Longer series are drawn as the range of each of this many bins.
_BINS, _MOST_DOTS = 4000, 5000
# In steps: a longer gap breaks the line, and a close-up shows at least this much on each side.
_BRIDGED, _MARGIN = 10, 36
_VALUES, _BAND, _INCIDENT, _OUTLIER = "0.15", "tab:blue", "tab:orange", "tab:red"


def draw(
    rows: Rows,
    order: np.ndarray,
    slots: np.ndarray,
    judged: Judgement,
    events: Sequence[Event],
    title: str,
) -> Figure:
    """`judged` has the input's rows, and `order` sorts those by time."""
    times = _axis(rows)
    worst = [*(event.columns[0] for event in events), *np.argsort(-judged.alarm.max(0))]
    shown = sorted(list(dict.fromkeys(worst))[:_MOST_SERIES])
    close = events[:_CLOSE_UPS]

    def panel(axes: Any, part: np.ndarray, column: int) -> None:
        cells = (x[part, column] for x in (rows.values, judged.expected, judged.scale))
        _draw_series(axes, times[part], slots[part], *cells)
        if rows.names[column] is not None and not (rows.flat and rows.index is None):
            name = str(rows.names[column]).encode(errors="replace").decode()[:24]
            axes.set_ylabel(name, parse_math=False)

    heights = [3.2 if len(shown) == 1 else 1.5] * len(shown) + [1.2]
    parts = [sum(heights), 2.3][: 1 + bool(close)]
    figure = Figure(figsize=(13, sum(parts) + 0.6), layout="constrained")
    halves = figure.add_gridspec(len(parts), height_ratios=parts)
    *panels, scores = figure.add_subfigure(halves[0]).subplots(
        len(heights), sharex=True, height_ratios=heights
    )
    for axes, column in zip(panels, shown, strict=True):
        panel(axes, order, column)
        for event in events[:_MOST_SHADED]:
            if column in event.columns:
                _shade(axes, times, event)
    panels[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, frameon=False, borderpad=0)
    title += f"; {len(shown)} of {len(rows.names)} series" * (len(shown) < len(rows.names))
    panels[0].set_title(title, loc="left")
    _draw_scores(scores, times, order, judged.severity, events)

    if close:
        row = figure.add_subfigure(halves[1]).subplots(1, len(close), squeeze=False)[0]
        for number, (axes, event) in enumerate(zip(row, close, strict=True), 1):
            first, last = slots[event.first], slots[event.last]
            margin = max(last - first, _MARGIN)
            near = (slots[order] >= first - margin) & (slots[order] <= last + margin)
            panel(axes, order[near], event.columns[0])
            _shade(axes, times, event)
            axes.set_title(f"incident {number}: score {event.score:.3g}", fontsize=10)
            _label_times(axes, times, 5)
    return figure


def _axis(rows: Rows) -> np.ndarray:
    if rows.times is not None and getattr(rows.index, "dtype", np.dtype(int)).kind != "m":
        return rows.times.local.astype("datetime64[us]")
    if rows.times is not None:
        return rows.times.local / 1e6
    index = rows.index
    if index is not None and index.dtype.kind in "iuf" and index.is_monotonic_increasing:
        return index.to_numpy(float)
    return np.arange(len(rows.values))


def _draw_series(
    axes: Any,
    times: np.ndarray,
    slots: np.ndarray,
    values: np.ndarray,
    expected: np.ndarray,
    scale: np.ndarray,
) -> None:
    reach = OUTLIER_SCORE * scale
    odd = np.flatnonzero(np.abs(values - expected) > reach)
    odd = odd[:: 1 + len(odd) // _MOST_DOTS]
    starts = np.arange(0, len(times), -(-len(times) // _BINS))
    gaps = 1 + np.flatnonzero(
        np.diff(slots[starts]) > _BRIDGED * np.median(np.diff(slots[starts], prepend=-1))
    )

    def binned(extreme: np.ufunc, cells: np.ndarray) -> np.ndarray:
        return np.insert(extreme.reduceat(cells, starts), gaps, np.nan)

    at = np.insert(times[starts], gaps, times[starts][gaps])
    low, high = binned(np.fmin, expected - reach), binned(np.fmax, expected + reach)
    axes.fill_between(at, low, high, color=_BAND, alpha=0.35, linewidth=0, label="expected")
    zigzag = np.column_stack([binned(np.fmin, values), binned(np.fmax, values)]).ravel()
    width = 0.9 if len(times) < _BINS / 4 else 0.4
    axes.plot(at.repeat(2), zigzag, color=_VALUES, linewidth=width, label="values")
    axes.plot(times[odd], values[odd], ".", color=_OUTLIER, markersize=3, label="outliers")
    axes.fill_between(at[:0], [], [], color=_INCIDENT, alpha=0.35, label="incidents")
    axes.margins(x=0.005)


def _shade(axes: Any, times: np.ndarray, event: Event) -> None:
    span = times[event.first], times[event.last]
    axes.axvspan(*span, color=_INCIDENT, alpha=0.35, linewidth=1.5, zorder=0)


def _draw_scores(
    axes: Any, times: np.ndarray, order: np.ndarray, scores: np.ndarray, events: Sequence[Event]
) -> None:
    starts = np.arange(0, len(order), -(-len(order) // _BINS))
    peaks = np.maximum.reduceat(scores[order], starts)
    axes.vlines(times[order][starts], 1, peaks.clip(1), color="0.45", linewidth=0.8)
    axes.axhline(OUTLIER_SCORE, color=_INCIDENT, linewidth=1)
    for number, event in enumerate(events[:_MOST_NUMBERED], 1):
        middle = times[event.first] + (times[event.last] - times[event.first]) / 2
        axes.text(middle, event.score, number, ha="center", va="bottom", fontsize=9)
    axes.set(yscale="log", ylim=(1, max(peaks.max(), OUTLIER_SCORE) ** 1.3), ylabel="time score")
    axes.yaxis.set_major_formatter("{x:g}")
    axes.tick_params(axis="y", which="minor", labelleft=False)
    _label_times(axes, times, 12)


def _label_times(axes: Any, times: np.ndarray, most: int) -> None:
    if times.dtype.kind == "M":
        locator = AutoDateLocator(minticks=2, maxticks=most)
        axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
