"""Windows, lags and folds of a series. Time runs down the first axis, and NaN is missing."""

import numpy as np

from lrpca.core.algebra.averages import filled, ratio, typical_size


def window_sums(values: np.ndarray, before: int, after: int) -> np.ndarray:
    """At each t, the sum from t − `before` to t + `after`, as far as the series goes."""
    margins = [(before + 1, after)] + [(0, 0)] * (values.ndim - 1)
    running = np.pad(values, margins).cumsum(0)
    return running[before + after + 1 :] - running[: len(values)]


def moving_mean(values: np.ndarray, width: int) -> np.ndarray:
    """Near the ends the window keeps its width, and stops moving."""
    seen, width = values == values, min(width, len(values))
    sums, counts = (window_sums(x, width - 1, 0)[width - 1 :] for x in (filled(values), seen))
    margins = [(width // 2, (width - 1) // 2)] + [(0, 0)] * (values.ndim - 1)
    return np.pad(ratio(sums, counts, np.nan), margins, "edge")


def tamed(values: np.ndarray, level: float = 0.98) -> np.ndarray:
    """Residuals, cut at twice a high quantile of their size, so that no few can decide a sum."""
    limit = 2 * typical_size(values, level)
    return values.clip(-filled(limit), filled(limit))


def shifted(values: np.ndarray, lag: int) -> np.ndarray:
    """At each t, the value at t − `lag`."""
    out, kept = np.full_like(values, np.nan), max(len(values) - abs(lag), 0)
    if lag >= 0:
        out[len(values) - kept :] = values[:kept]
    else:
        out[:kept] = values[len(values) - kept :]
    return out


def folded(values: np.ndarray, period: float) -> tuple[np.ndarray, np.ndarray]:
    """A row for each cycle, and where each time lies in those rows laid end to end.

    A period need not be whole: each cycle starts at its nearest step.
    """
    width, places = int(np.ceil(period)), np.arange(len(values))
    if width != period:
        starts = np.round(period * np.arange(np.ceil(len(values) / period) + 1)).astype(int)
        places += np.repeat(width * np.arange(len(starts) - 1) - starts[:-1], np.diff(starts))[
            places
        ]
    rows = np.full(((places[-1] // width + 1) * width, *values.shape[1:]), np.nan)
    rows[places] = values
    return rows.reshape(-1, width, *values.shape[1:]), places
