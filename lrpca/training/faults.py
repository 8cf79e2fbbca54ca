"""Faults and gaps of the kinds that real data has, to put into a clean matrix."""

import numpy as np
from scipy.ndimage import maximum_filter

from lrpca.training.lifelike import Rng, between


def with_faults(rng: Rng, clean: np.ndarray) -> np.ndarray:
    """Spikes in cells, runs, patches and rows; saturated cells; and the odd absurd value."""
    (m, n), deviation = clean.shape, clean.std(0)
    if rng.random() < 0.14:
        return clean
    share = between(rng, 0.001, 0.25) if rng.random() < 0.5 else rng.uniform(0.02, 0.1)
    hit = rng.random((m, n)) < share
    signs = rng.choice([-1, 1], (m, n) if rng.random() < 0.82 else 1)
    least = between(rng, 1.2, 4) if rng.random() < 0.8 else between(rng, 0.3, 1000)
    sizes = signs * least * rng.uniform(1, between(rng, 1.5, 6), (m, n))
    if rng.random() < 0.12:  # A fault that lasts, at one size.
        tall, wide = int(between(rng, 2, 12)), int(between(rng, 1, 8)) if rng.random() < 0.3 else 1
        seeds = rng.random((m, n)) < share / (tall * wide)
        owner = maximum_filter(seeds * np.arange(m * n).reshape(m, n), (tall, wide))
        hit, sizes = owner > 0, sizes.flat[owner]
    if rng.random() < 0.1:
        rows = rng.random((m, 1)) < between(rng, 0.005, 0.08)
        hit |= rows & (rng.random((m, n)) < rng.uniform(0.3, 1.2))
    spikes = sizes * deviation
    if rng.random() < 0.25:  # Plain beside the noise, though perhaps not beside the signal.
        spikes = sizes / least * between(rng, 4, 15) * _unpredictable(clean)
    if m > 1 and rng.random() < 0.4:  # In the column's own steps, so that a count stays a count.
        steps = np.diff(np.sort(clean, 0), axis=0)
        step = np.where(steps > 1e-6 * deviation, steps, deviation).min(0)
        spikes = np.round(spikes / step) * step
    spoiled = clean + spikes
    if rng.random() < 0.12:  # Salt and pepper, or dropouts.
        beyond = deviation * (rng.random() < 0.7)
        low = clean.min(0) - beyond * rng.uniform(0, 1)
        spoiled = np.where(signs > 0, clean.max(0) + beyond * rng.uniform(0, 2), low)
    elif rng.random() < 0.08:  # A code for "missing", or a wild value.
        absurd = clean.mean(0) + rng.choice([-1, 1]) * between(rng, 30, 1e7) * deviation
        absurd = absurd if rng.random() < 0.6 else absurd + spikes * between(rng, 1, 1e3)
        spoiled = np.where(rng.random((m, n)) < rng.uniform(0.2, 1.5), absurd, spoiled)
    return np.where(hit, spoiled, clean)


def _unpredictable(clean: np.ndarray) -> np.ndarray:
    """Roughly, the deviation of each column given the other columns, or given its neighbours."""
    (m, n), deviation = clean.shape, clean.std(0)
    steps = np.diff(clean, axis=0, prepend=clean[:1]).std(0) / np.sqrt(2)
    noise = np.minimum(deviation, steps)
    if m > 1.5 * n:
        scaled = (clean - clean.mean(0)) / deviation
        precision = np.linalg.inv(scaled.T @ scaled + 1e-6 * np.eye(n))
        noise = np.minimum(noise, deviation / np.sqrt(precision.diagonal() * (m - n)))
    return noise


def gaps(rng: Rng, m: int, n: int) -> np.ndarray:
    """True at cells that are missing: few or nearly all, scattered or in runs."""
    share = rng.uniform(0.3, 0.97) if rng.random() < 0.18 else between(rng, 0.02, 0.3)
    missing = rng.random((m, n)) < share
    if rng.random() < 0.15:
        length = int(between(rng, 2, max(3, m / 8)))
        missing = maximum_filter(rng.random((m, n)) < share / length, (length, 1))
        missing |= rng.random((m, n)) < 0.02
    return missing
