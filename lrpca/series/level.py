"""The slow level of a series: its trend, and the shifts after which it stays somewhere else."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from lrpca.core.algebra.averages import filled, mean, median, quantile, ratio
from lrpca.series.windows import folded, moving_mean, shifted, tamed

# A window of the level holds this many blocks. An incident of under a third of them is passed over.
BLOCKS = 15
# A level this much stiffer is taken, unless most blocks lie this much nearer to the supple one.
_STIFFER, _WORTH_BENDING, _MOST = 3, 0.6, 0.75
# A least-squares line has 4 / BLOCKS at its end. A robust one has twice that, and curves add more.
_END_VARIANCE = 12 / BLOCKS
# A shift keeps this share of its jump for half a window, in all but a few of the blocks.
_KEPT, _FEW = 1 / 3, 0.3
# In deviations of the series' usual jumps.
_CLEAR_JUMP = 6.0
# Of a normal variable's size, the quantile at `_USUAL`.
_USUAL, _USUAL_DEVIATIONS = 0.7, 1.036


class Shift(NamedTuple):
    at: int
    """The first step at the new level."""
    clearness: float
    """The jump, over the least that counts."""


def level_of(values: np.ndarray, block: int, shifts: list[Shift]) -> np.ndarray:
    """Of one column. It bends no more than it must, as each bend may be part of an incident."""
    # Lines fall away from a curve at its ends, so the curve of the whole is taken out first.
    rough, steps = _through_blocks(values, block, shifts), np.arange(len(values))
    slopes = block_centres(np.diff(rough, append=np.nan), block)
    half = max(len(slopes) // 2, 1)
    bend = filled(median(slopes - shifted(slopes, half))) / (half * block)
    curve = bend * (steps - steps.mean()) ** 2 / 2
    stiff = _through_blocks(values, _STIFFER * block, shifts)
    supple = curve + _through_blocks(values - curve, block, shifts)
    near, far = (quantile(np.abs(block_centres(values - x, block)), _MOST) for x in (supple, stiff))
    return supple if near < _WORTH_BENDING * far else stiff


def _through_blocks(values: np.ndarray, longest: int, shifts: list[Shift]) -> np.ndarray:
    """Robust lines, which never cross a shift."""
    level = np.full(len(values), np.nan)
    for start, stop in pairwise([0, *(shift.at for shift in shifts), len(values)]):
        block = min(longest, -(-(stop - start) // BLOCKS))
        times, centres = _blocks(values[start:stop], block)
        if len(times):
            firsts = (np.arange(len(times)) - BLOCKS // 2).clip(0, max(len(times) - BLOCKS, 0))
            windows = firsts[:, None] + np.arange(min(BLOCKS, len(times)))
            heights, slopes = lines(times[windows] - times[:, None], centres[windows])
            steps = np.arange(stop - start)
            beyond = slopes[0] * (steps - times[0]).clip(-block, 0)
            beyond += slopes[-1] * (steps - times[-1]).clip(0, block)
            level[start:stop] = np.interp(steps, times, heights) + beyond
    return level


def lines(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each row, Siegel's repeated-median line: its height at time 0, and its slope."""
    apart = times[:, :, None] - times[:, None]
    rises = (values[:, :, None] - values[:, None]) * np.sign(apart)
    slopes = filled(median(median(ratio(rises, np.abs(apart), np.nan), 2), 1))
    return median(values - slopes[:, None] * times, 1), slopes


def block_centres(values: np.ndarray, block: int) -> np.ndarray:
    """The mean of the middle half of each block. A median would stick to ties, as in counts."""
    rows = folded(values, block)[0].T
    return mean(rows.clip(quantile(rows, 0.25), quantile(rows, 0.75)))


def _blocks(values: np.ndarray, block: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean time and the centre of each block that has a value."""
    times = mean(folded(np.where(values == values, np.arange(len(values)), np.nan), block)[0], 1)
    return times[times == times], block_centres(values, block)[times == times]


def find_shifts(values: np.ndarray, block: int, resolution: float) -> list[Shift]:
    """Of one column: jumps that are sudden, far beyond its usual ones, and lasting."""
    times, centres = _blocks(values, block)
    if len(times) < BLOCKS:
        return []
    # The trend is summed from slopes, of which a shift spoils few. Each spans three blocks.
    slopes = np.pad((centres[3:] - centres[:-3]) / (times[3:] - times[:-3]), 1, "edge")
    slopes = _through_blocks(slopes, _STIFFER, [])
    trend, steps = np.append(0, np.cumsum(slopes * np.diff(times))), np.arange(len(values))
    values = values - np.interp(steps, times, trend)

    # How far most blocks after each step are above most blocks before it, and how far below.
    lags = range(1, BLOCKS // 2 + 1)
    before, after = (
        np.array([shifted(centres - trend, side * k) for k in lags]) for side in (1, -1)
    )
    both = np.where(np.isnan(before + after)[BLOCKS // 4], np.nan, 0)
    nearest = np.interp(steps, times, np.arange(len(times))).round().astype(int)
    rise, fall = (
        filled(quantile(x, _FEW) - quantile(y, 1 - _FEW) + both)[nearest]
        for x, y in ((after, before), (before, after))
    )
    clearness, sharpness = np.zeros(len(values)), np.zeros(len(values))
    noise = filled(np.sqrt(mean(tamed(np.diff(values)) ** 2)))
    for width in (2 << k for k in range(block.bit_length(), -1, -1)):
        means = moving_mean(values, width)
        jumps = filled(shifted(means, -(width // 2)) - shifted(means, width // 2))
        sizes = np.abs(jumps)
        # Ties can agree exactly, so the noise of the steps sets a floor.
        usual = quantile(np.where(means == means, sizes, np.nan), _USUAL) / _USUAL_DEVIATIONS
        least = _CLEAR_JUMP * max(usual, noise / np.sqrt(width), resolution)
        # A spike fades from the wider means. On a steep curve, the steps beside it jump as much.
        beside = np.fmax(*(shifted(sizes, side * 2 * width) for side in (1, -1)))
        lasts = (np.where(jumps > 0, rise, fall) > _KEPT * sizes) & ~(beside > _KEPT * sizes)
        clearness = np.maximum(clearness, lasts * sizes / least)
        sharpness += sizes
        rise, fall = np.minimum(rise, jumps / 2), np.minimum(fall, -jumps / 2)

    shifts, reach = [], block * BLOCKS // 3
    while clearness[peak := int(clearness.argmax())] > 1:
        first = max(peak - block, 1)
        at = first + int((sharpness * (clearness > 1))[first : peak + block].argmax())
        at += int((values[at:] == values[at:]).argmax())
        shifts.append(Shift(at, float(clearness[peak])))
        clearness[max(peak - reach, 0) : at + reach] = 0
    return sorted(shifts)


def uncertainty(length: int, block: int) -> np.ndarray:
    """The variance that the level gains towards the ends, over that of a block's centre."""
    inward = np.minimum(np.arange(length), np.arange(length)[::-1]) / (block * BLOCKS / 2)
    return _END_VARIANCE * (1 - inward).clip(0) ** 2
