"""Scoring stretches of 1, 2, 4, ... steps by their mean departure from the baseline."""

import numpy as np
from scipy.ndimage import maximum_filter1d

from lrpca.core.algebra.averages import filled, median, ratio
from lrpca.core.residuals.scores import OUTLIER_SCORE
from lrpca.series.level import BLOCKS, uncertainty
from lrpca.series.windows import window_sums
from lrpca.series.yardstick import Yardstick

# With fewer stretches in the series, none can be called unusual.
_FEWEST_STRETCHES = 12


def widths(length: int, block: int) -> list[int]:
    """Up to the longest that the level passes over."""
    longest = max(min(block * BLOCKS // 3, length // _FEWEST_STRETCHES), 1)
    return [1 << k for k in range(longest.bit_length())]


def stretch_means(values: np.ndarray, before: int, after: int) -> np.ndarray:
    """Shrunk where there are gaps, so that a few points do not pass for a whole stretch."""
    if not before + after:
        return values
    seen = values == values
    sums, counts = (window_sums(x, before, after) for x in (filled(values), seen))
    return np.where(seen, ratio(sums, np.sqrt(counts * (before + after + 1.0))), np.nan)


def scan(
    departure: np.ndarray, loudness: np.ndarray, block: int, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An alarm that is over 3.5 all along an incident, and the squared sizes summed over widths.

    A stretch counts only if it outscores the narrower ones within it, so a spike stays a point.
    """
    departure = departure - median(departure)
    best, alarm = np.zeros_like(departure), np.zeros_like(departure)
    doubt, squares = uncertainty(len(departure), block)[:, None], np.zeros(len(departure))
    for width in widths(len(departure), block):
        reach = width // 2, (width - 1) // 2
        means, loud = stretch_means(departure, *reach), stretch_means(loudness, *reach)
        yardstick = Yardstick.of(means, loud, width, floor)
        squares += yardstick.squares(means)
        scores = yardstick.alarm(means, loud.clip(1) * np.sqrt(1 + doubt * width / block))
        scores[scores <= maximum_filter1d(best, width, 0)] = 0
        best = np.maximum(best, scores)
        if width == 1:
            alarm = scores
            continue
        peaks = (scores > OUTLIER_SCORE) & (scores == maximum_filter1d(scores, width, 0))
        for t, j in zip(*peaks.nonzero(), strict=True):
            span = _extent(departure[:, j], t, width, means[t, j])
            alarm[span, j] = np.maximum(alarm[span, j], scores[t, j])
    return alarm, squares


def _extent(departure: np.ndarray, centre: int, width: int, size: float) -> slice:
    """The run near `centre` that is likeliest to be off by `size` rather than by nothing."""
    first = max(centre - 2 * width, 0)
    gains = filled(departure[first : centre + 2 * width] / size - 0.5).clip(max=2)
    running = np.append(0, gains.cumsum())
    inside = slice(max(centre - width // 2 - first, 0), centre + width // 2 - first + 1)
    rises = running - np.minimum.accumulate(running)
    anchor = inside.start + int(rises[1:][inside].argmax())
    start = anchor - int(running[anchor::-1].argmin())
    return slice(first + start, first + anchor + 1 + int(running[anchor + 1 :].argmax()))
