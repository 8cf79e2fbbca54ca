"""Finding the periods of a series, or that it has none.

Each octave of lags, from the shortest up, proposes the one whose multiples correlate best. That is
a period if the cycles agree on their harmonics more than chance allows, whatever the colour of the
noise. Its pattern is then taken out, so a week is found only if it adds to the day.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from lrpca.core.algebra.averages import filled, mean, median, ratio
from lrpca.series.windows import folded, moving_mean, tamed

FEWEST_CYCLES = 3
# That an octave yields a period from noise alone.
_CHANCE = 1e-4
# Of the variance within a cycle. A fainter pattern is not worth a fold.
_LEAST_SHARE, _LEAST_LIKELY_SHARE = 0.05, 0.01
# Of the whole variance. Below this are roundings, which can be periodic too.
_RESOLUTION = 1e-12
# A period that divides a longer one is its harmonic, unless it fits this often and has this share.
_FEWEST_WITHIN, _LEAST_OWN_SHARE = 5, 0.25
# A round period is preferred to a measured one this near, if it explains this share as much.
# One of the calendar needs less, since the best of many lags always gains a little by chance.
_NEAR, _NEARLY, _NEARLY_IF_LIKELY = 0.04, 0.9, 0.5
# Of the cycles' mean agreement, what must be left without the two that agree most.
_BORNE_OUT = 0.25
_DAYS_A_WEEK = 7
# Shorter periods are whole: rounding the start of each cycle would be a pattern of its own.
_SHORTEST_FRACTION = 8
# In cycles over the whole series.
_LINE_WIDTH = 2.5
# High, because a job that runs once a day is a pattern of spikes.
_TAMED_AT = 0.995
# These bound the work: on the columns, on the lags tried in an octave, and on the cycles tested.
_MOST_COLUMNS, _MOST_CELLS = 32, 1 << 20
_MOST_TRIALS = 1 << 13
_ENOUGH_CYCLES, _ENOUGH_STEPS = 32, 1 << 16


class _Pattern(NamedTuple):
    period: float
    variance: np.ndarray
    """What it explains of each column."""
    sure: np.ndarray
    """Whether that is beyond chance."""


def find_periods(values: np.ndarray, calendar: Sequence[float] = ()) -> tuple[float, ...]:
    """In steps, shortest first. Those in `calendar` are tried in any case."""
    count = min(values.shape[1], _MOST_COLUMNS, max(_MOST_CELLS // len(values), 1))
    values = values[:, np.linspace(0, values.shape[1] - 1, count).astype(int)]
    values = values - median(values)
    found, low, floor = list[_Pattern](), 2, _RESOLUTION * mean(tamed(values) ** 2)
    # A trend would leave a ramp at each end, where the moving means stop.
    powers = np.vander(np.linspace(-1, 1, len(values)), 3)
    for column in values.T:
        seen = column == column
        column -= powers @ np.linalg.lstsq(powers[seen], tamed(column)[seen])[0]
    values = tamed(values, _TAMED_AT)
    periods: list[float] = []
    while low * FEWEST_CYCLES <= len(values):
        swings = _swings(values, 2 * low)
        weeks = [_DAYS_A_WEEK * period for period in periods]
        pattern = _best_in_octave(swings, low, [*calendar, *weeks], [x.period for x in found])
        low *= 2
        if pattern is None:
            continue
        least = _LEAST_LIKELY_SHARE if pattern.period in (*calendar, *weeks) else _LEAST_SHARE
        # Half a week, say, is left to be found with the whole of it.
        partial = any(
            _divides(pattern.period, week) and not _divides(day, pattern.period)
            for day, week in zip(periods, weeks, strict=True)
        )
        if not partial and ratio(pattern.variance, mean(swings**2) + floor).max() > least:
            found.append(pattern)
            periods = [x.period for x in found if not _is_harmonic(x, found)]
    return tuple(periods)


def _swings(values: np.ndarray, width: int) -> np.ndarray:
    """What is left about the moving mean, taken twice so that a trend leaves nothing."""
    for _ in range(2):
        values = tamed(values - moving_mean(values, width), _TAMED_AT)
    return values


def _best_in_octave(
    swings: np.ndarray, low: int, likely: Sequence[float], known: Sequence[float]
) -> _Pattern | None:
    for period in known:
        rows, places = folded(swings, period)
        swings = swings - mean(rows)[places % rows.shape[1]]
    longest = len(swings) / FEWEST_CYCLES
    if low < _SHORTEST_FRACTION:
        proposals: list[float] = [*range(low, 2 * low)]
    else:
        measured = _measured(_autocovariance(swings, known), low, min(2 * low, longest))
        multiples = [period * round(measured / period) for period in known[::-1]]
        near = [x for x in (*likely, *multiples, round(measured)) if abs(x / measured - 1) <= _NEAR]
        proposals = [*dict.fromkeys([*(x for x in likely if low <= x < 2 * low), *near, measured])]
    patterns = [_pattern(swings, x, x in likely, known) for x in proposals if x <= longest]
    whole = mean(swings**2)
    shares = np.array([ratio(x.variance, whole).sum() * x.sure.any() for x in patterns])
    if not shares.any():
        return None
    enough = np.where([x.period in likely for x in patterns], _NEARLY_IF_LIKELY, _NEARLY)
    best = patterns[np.argmax(shares >= enough * shares.max())]
    return best._replace(variance=best.variance * best.sure)


def _is_new(frequencies: np.ndarray, known: Sequence[float], length: int) -> np.ndarray:
    """Clear of the known harmonics, which spread a little when their pattern grows or drifts."""
    new = np.ones(len(frequencies), bool)
    for period in known:
        nearest = (frequencies * period).round().clip(1) / period
        new &= np.abs(frequencies - nearest) * length > _LINE_WIDTH
    return new


def _autocovariance(swings: np.ndarray, known: Sequence[float]) -> np.ndarray:
    """Summed over the columns, each in its own unit."""
    size = fft.next_fast_len(2 * len(swings), real=True)
    unit = filled(ratio(swings, np.sqrt(mean(swings**2)))).astype(np.float32)
    power = (np.abs(fft.rfft(unit, size, axis=0)) ** 2).sum(1)
    power *= _is_new(fft.rfftfreq(size), known, len(swings))
    pairs = np.arange(len(swings), 0, -1).clip(len(swings) // FEWEST_CYCLES)
    return fft.irfft(power, size)[: len(swings)] / pairs


def _measured(covariance: np.ndarray, low: float, high: float) -> float:
    """The lag whose multiples agree best. Four times as many place it four times as finely."""
    lags, cycles = np.arange(len(covariance)), 4
    trials = np.arange(low, high + 0.1, max(1 / 8, low / _MOST_TRIALS))
    while True:
        multiples = trials[:, None] * np.arange(1, cycles + 1)
        best = trials[np.interp(multiples, lags, covariance, right=0).sum(1).argmax()]
        if cycles * best >= len(covariance):
            return float(best)
        cycles *= 4
        trials = best + np.linspace(-1, 1, 65) * max(best / 4, 2) / cycles


def _pattern(swings: np.ndarray, period: float, likely: bool, known: Sequence[float]) -> _Pattern:
    """An F test of each harmonic of the mean cycle, against its scatter among the cycles.

    With K cycles, a harmonic that holds the share c of its power in common has the chance
    (1 − c)^(K − 1). Fisher's method joins the first 1, 2, 4, ... harmonics.
    """
    cycles = folded(swings, period)[0][: int(len(swings) / period), : int(period)]
    cycles = cycles[:: max(min(len(cycles) // _ENOUGH_CYCLES, len(swings) // _ENOUGH_STEPS), 1)]
    count = (cycles == cycles).any(1).sum(0)
    harmonics = fft.rfft(filled(cycles), axis=1)[:, 1:]
    whole = (np.abs(harmonics) ** 2).sum((0, 1))
    harmonics = harmonics[
        :, _is_new(np.arange(1, 1 + harmonics.shape[1]) / period, known, len(swings))
    ]
    power = (np.abs(harmonics) ** 2).sum(0)
    common = ratio(np.abs(harmonics.sum(0)) ** 2, count * power).clip(0, 1 - _RESOLUTION)
    evidence = (-(count - 1) * np.log1p(-common)).cumsum(0)
    firsts = 2 ** np.arange(len(evidence).bit_length())
    # A measured period is the best of many: about one for each cycle and harmonic.
    tries = len(firsts) * swings.shape[1] * (1 if likely else len(cycles) * firsts[:, None])
    sure = (tries * special.gammaincc(firsts[:, None], evidence[firsts - 1]) < _CHANCE).any(0)
    # Two incidents agree at the lag between them, but the other cycles do not bear that out.
    agreement = np.sort((harmonics.conj() * (harmonics.sum(0) - harmonics)).real.sum(1), 0)
    sure &= agreement[:-2].mean(0) > _BORNE_OUT * agreement.mean(0)
    share = ratio(((count * common - 1) * power).sum(0), (count - 1) * whole)
    return _Pattern(period, share.clip(0) * filled(mean(swings**2)), sure)


def _divides(short: float, long: float) -> bool:
    return abs(long / short - max(round(long / short), 1)) < _NEAR


def _is_harmonic(pattern: _Pattern, found: Sequence[_Pattern]) -> bool:
    def explained(period: float) -> np.ndarray:
        return np.sum([x.variance for x in found if _divides(x.period, period)], 0)

    for longer in (x.period for x in found if x.period > pattern.period):
        if _divides(pattern.period, longer):
            whole = explained(longer)
            share = ratio(explained(pattern.period), whole)[whole > 0].mean()
            if round(longer / pattern.period) < _FEWEST_WITHIN or share < _LEAST_OWN_SHARE:
                return True
    return False
