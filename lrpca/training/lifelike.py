"""Generated matrices that look like real ones: tables, series, spectra, pictures and counts."""

import math
from collections.abc import Callable

import numpy as np
from scipy.ndimage import gaussian_filter, gaussian_filter1d
from scipy.signal import lfilter

Rng = np.random.Generator
# Draws so many factors (the second number) of a length (the first).
Factors = Callable[[Rng, int, int], np.ndarray]


def between(rng: Rng, low: float, high: float) -> float:
    """A number whose logarithm is uniform."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def lifelike_matrix(rng: Rng, m: int, n: int) -> np.ndarray:
    """A clean matrix with no exact rank. Its columns are in units of their own."""
    kinds = (_table, _series, _spectra, _picture, _counts, _plain)
    kind = kinds[rng.choice(len(kinds), p=(0.26, 0.19, 0.14, 0.12, 0.17, 0.12))]
    turned = rng.random() < (0.1 if kind in (_table, _counts) else 0.4 if m < n else 0.1)
    values = kind(rng, n, m).T if turned else kind(rng, m, n)
    if turned and rng.random() < 0.5:  # The rows are variables, with sizes of their own.
        levels = rng.uniform(0, 4) * _sizes(rng, 0.8, (m, 1))
        values = (_unit(values, None) + levels) * _sizes(rng, 0.9, (m, 1))
    signs = rng.choice([-1, 1], n if rng.random() < 0.1 else 1, p=(0.15, 0.85))
    return values * signs * np.exp(rng.normal(0, 2, n))


def _table(rng: Rng, m: int, n: int) -> np.ndarray:
    """Samples in no order, with skewed, clipped, rounded and mostly-zero columns."""
    values = _mixed(rng, _scatter, _scatter if rng.random() < 0.7 else _smooth, m, n)
    values = values + _noise(rng, m, n, between(rng, 0.03, 1.5))
    return _distorted(rng, values, rng.choice([0.0, 0.5, 1.0], p=(0.2, 0.4, 0.4)))


def _series(rng: Rng, m: int, n: int) -> np.ndarray:
    """Sensors over time: shared courses, seasons, and a wandering of their own."""
    period = int(between(rng, 4, max(5, m / 4))) if rng.random() < 0.6 else None

    def courses(rng: Rng, length: int, count: int) -> np.ndarray:
        found = _smooth(rng, length, count)
        if period is not None:
            cycle = _smooth(rng, period, count)[np.arange(length) % period]
            depth = between(rng, 0.3, 5) * rng.random(count)
            found = found + depth * cycle * (1 + 0.3 * _smooth(rng, length, count))
        return _unit(found)

    values = _mixed(rng, courses, _scatter if rng.random() < 0.7 else _smooth, m, n)
    level = between(rng, 0.02, 0.8)
    own = courses(rng, m, n) * _sizes(rng, 1, n)
    values = values + level * own * rng.choice([0.1, 1])
    values = values + _noise(rng, m, n, level * between(rng, 0.03, 1.5), bursts=True)
    if rng.random() < 0.3:  # Shifts of level.
        jumps = rng.standard_normal((m, n)) * (rng.random((m, n)) < between(rng, 0.3, 5) / m)
        values = values + between(rng, 0.5, 10) * jumps.cumsum(0)
    if rng.random() < 0.25:  # Some sensors are idle for long stretches.
        active = gaussian_filter1d(rng.standard_normal((m, n)), m / between(rng, 8, 40), axis=0)
        idle = (_unit(active) < rng.uniform(-1, 1, n)) & (rng.random(n) < 0.3)
        values = np.where(idle, between(rng, 0.01, 0.2) * values - rng.uniform(1, 4), values)
    return _distorted(rng, values, rng.choice([0.0, 0.3, 1.0], p=(0.5, 0.25, 0.25)))


def _spectra(rng: Rng, m: int, n: int) -> np.ndarray:
    """Mixtures of smooth curves, some of them rare, with noise that grows with the signal."""
    count, place = int(between(rng, 2, 40)), np.linspace(0, 1, n)[:, None]
    if rng.random() < 0.5:
        curves = np.exp(rng.uniform(0.2, 1) * _smooth(rng, n, count))
    else:
        widths = np.exp(rng.uniform(math.log(0.01), math.log(0.3), count))
        curves = np.exp(-0.5 * ((place - rng.random(count)) / widths) ** 2)
        curves = curves + between(rng, 1e-6, 1e-2)
    source = (_scatter, _smooth, _raster)[rng.integers(3)]
    amounts = np.exp(rng.uniform(0.2, 1.3) * source(rng, m, count).clip(-4, 4))
    if rng.random() < 0.3:  # A few samples hold something that the others lack.
        which, size = rng.integers(count), between(rng, 3, 30)
        amounts[:, which] *= size * (rng.random(m) < rng.uniform(0.03, 0.2))
    values = (amounts * np.arange(1, count + 1) ** -rng.uniform(0.5, 2)) @ curves.T
    values = values / values.mean()
    if rng.random() < 0.35:
        return rng.poisson(between(rng, 3, 1e4) * values + between(rng, 0.02, 5)).astype(float)
    loudness = between(rng, 0.002, 0.2) * (values + 0.01) ** rng.uniform(0, 1)
    return values + loudness * _noise(rng, m, n, 1.0)


def _picture(rng: Rng, m: int, n: int) -> np.ndarray:
    """Overlapping shapes of all sizes, each with a shade and a texture of its own."""
    shade, contrast = np.zeros((m, n)), np.full((m, n), between(rng, 0.01, 0.5))
    rows, cols = np.ogrid[:m, :n]
    texture = between(rng, 0.05, 0.8)
    radii = max(m, n) * np.arange(1, int(between(rng, 5, 150))) ** -rng.uniform(0.5, 0.9) / 2
    for radius in radii:
        turn = rng.uniform(0, np.pi)
        middle = rng.uniform(0, m), rng.uniform(0, n)
        box = tuple(slice(max(0, int(x - radius)), int(x + radius) + 1) for x in middle)
        down, across = rows[box[0]] - middle[0], cols[:, box[1]] - middle[1]
        along = down * math.cos(turn) + across * math.sin(turn)
        aside = (across * math.cos(turn) - down * math.sin(turn)) * between(rng, 1, 6)
        inside = along**2 + aside**2 < radius**2
        shade[box][inside] = rng.standard_normal()
        contrast[box][inside] = texture * between(rng, 0.05, 2)
    grain = sum(
        rng.random()
        * _unit(gaussian_filter(rng.standard_normal((m, n)), size * rng.uniform(0.5, 1.5, 2)), None)
        for size in (0.5, 1.5, 5)
    )
    values = gaussian_filter(shade + contrast * grain, between(rng, 0.3, 2))
    values = _unit(values, None) + between(rng, 0.003, 0.15) * rng.standard_normal((m, n))
    if rng.random() < 0.5:
        values = np.exp(rng.uniform(0.1, 0.7) * values)
    if rng.random() < 0.3:
        values = values.clip(*np.quantile(values, [rng.uniform(0, 0.2), rng.uniform(0.8, 1)]))
    return np.round(40 * _unit(values, None))


def _counts(rng: Rng, m: int, n: int) -> np.ndarray:
    """Counts at low and high rates, often overdispersed, and sometimes as logarithms."""
    logs = _mixed(rng, _scatter if rng.random() < 0.7 else _smooth, _scatter, m, n)
    logs = rng.uniform(0.4, 1.8) * logs.clip(-3, 3) + rng.uniform(0, 1.3) * rng.standard_normal(n)
    if rng.random() < 0.4:  # Groups of rows, each with columns that the others hardly have.
        groups = int(between(rng, 2, 12))
        marked = np.sort(rng.integers(groups, size=m))[:, None] == rng.integers(groups + 2, size=n)
        logs = logs / 2 - 1.5 + rng.uniform(1, 5) * marked
        logs = logs[rng.permutation(m)] if rng.random() < 0.5 else logs
    mean, depths = between(rng, 0.03, 15), rng.uniform(0, 0.6) * rng.standard_normal((m, 1))
    rates = mean * np.exp(logs + depths)
    shape = between(rng, 0.3, 60)
    counts = rng.poisson(rates * rng.gamma(shape, 1 / shape, (m, n))).astype(float)
    if rng.random() < 0.3:
        return np.log1p(between(rng, 1, 100) * counts / (counts.mean(1, keepdims=True) + 0.1))
    return counts


def _plain(rng: Rng, m: int, n: int) -> np.ndarray:
    """Gaussian: a spectrum that only decays, or low rank plus anything from no noise to all."""
    if rng.random() < 0.5:
        order = np.arange(min(m, n))
        power = (1 + order) ** -rng.uniform(0.5, 2)
        geometric = between(rng, 1e-3, 0.3) ** (order / len(order))
        sizes = power if rng.random() < 0.6 else geometric
        left = rng.standard_normal((m, len(order))) * sizes
        values = left @ rng.standard_normal((len(order), n))
        return _unit(values, None) + between(rng, 1e-4, 0.2) * rng.standard_normal((m, n))
    rank = int(between(rng, 1, max(2, min(m, n) / 3)))
    values = _unit(rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n)), None)
    return values + between(rng, 1e-3, 10) * rng.standard_normal((m, n))


def _mixed(rng: Rng, rows: Factors, cols: Factors, m: int, n: int) -> np.ndarray:
    """A product of factors with a decaying spectrum, sometimes bent."""
    count = int(between(rng, 2, 2 * min(m, n, 60)))
    sizes = np.arange(1, count + 1) ** -rng.uniform(0.2, 1.8)
    left, right = rows(rng, m, count), cols(rng, n, count)
    if rng.random() < 0.3:  # Groups of columns that share a factor.
        right = right * (0.05 + (rng.random((n, count)) < between(rng, 0.05, 0.5)))
    if rng.random() < 0.4:  # All rise and fall together.
        right[:, 0] = 1 + 0.3 * right[:, 0]
    if rng.random() < 0.3:  # A few causes, acting through curves.
        causes = int(between(rng, 1, 6))
        effects = rng.standard_normal((causes, count))[:count]
        bent = np.sin(left[:, :causes] @ effects + rng.uniform(0, 6, count))
        left[:, causes:] = (bent + rng.uniform(0, 0.5) * left)[:, causes:]
    return _unit((left * sizes) @ right.T)


def _scatter(rng: Rng, length: int, count: int) -> np.ndarray:
    """Factors in no order: Gaussian, heavy-tailed or in clusters, which may be sorted."""
    values = rng.standard_normal((length, count))
    if rng.random() < 0.4:
        values = values * _sizes(rng, 0.5, (length, 1))
    if rng.random() < 0.4:
        groups = int(between(rng, 2, 15))
        member = rng.choice(groups, length, p=rng.dirichlet(np.full(groups, 2.0)))
        member = np.sort(member) if rng.random() < 0.3 else member
        values = values + between(rng, 0.5, 4) * rng.standard_normal((groups, count))[member]
    return _unit(values)


def _smooth(rng: Rng, length: int, count: int) -> np.ndarray:
    """Factors along an ordered axis: autoregressions, sometimes blurred."""
    memory = between(rng, 1, max(2, length / 3))
    warm = int(min(2 * memory, 100))
    shocks = rng.standard_normal((length + warm, count))
    values = lfilter([1], [1, -math.exp(-1 / memory)], shocks, axis=0)
    if rng.random() < 0.5:
        values = gaussian_filter1d(values, between(rng, 0.5, 8), axis=0)
    return _unit(values[warm:])


def _raster(rng: Rng, length: int, count: int) -> np.ndarray:
    """Factors over the pixels of a picture, read line by line."""
    width, blur = max(2, int(math.sqrt(length) * between(rng, 0.6, 1.6))), between(rng, 0.5, 4)
    pixels = rng.standard_normal((length // width + 1, width, count))
    values = gaussian_filter(pixels, (blur, blur, 0))
    return _unit(values.reshape(-1, count)[:length])


def _noise(rng: Rng, m: int, n: int, level: float, bursts: bool = False) -> np.ndarray:
    """Louder in some columns, rows and stretches than in others, and often heavy-tailed."""
    values = rng.standard_normal((m, n))
    if rng.random() < 0.5:
        values = rng.standard_t(between(rng, 2.5, 12), (m, n))
    logs = rng.uniform(0, 0.9) * rng.standard_normal(n)
    logs = logs + rng.uniform(0, 0.7) * rng.random() * rng.standard_normal((m, 1))
    if bursts and rng.random() < 0.5:
        logs = logs + rng.uniform(0, 0.9) * _smooth(rng, m, n if rng.random() < 0.5 else 1)
    return level * values * np.exp(logs)


def _distorted(rng: Rng, values: np.ndarray, share: float) -> np.ndarray:
    """This `share` of the columns is skewed, cut off at zero, saturated, or made yes-or-no."""
    values, n = _unit(values), values.shape[1]
    chosen, chances = rng.random(n) < share, rng.dirichlet([0.7, 0.4, 0.2, 0.1])
    kinds = np.where(chosen, rng.choice(len(chances), n, p=chances), -1)
    skew = rng.uniform(0.1, 1.0) * rng.uniform(0.3, 1, n)
    cut = rng.uniform(-1, 1.2) + rng.uniform(0.1, 0.9) * rng.standard_normal(n)
    lifted = (values - cut).clip(0) + rng.choice([0, 1]) * rng.uniform(0, 3, n) * (values > cut)
    options = [
        np.exp(skew * values.clip(-5, 5)),
        lifted,
        (values - cut).clip(0, rng.uniform(0.7, 3)),
        1.0 * (values > cut),
    ]
    values = np.select([kinds == k for k in range(len(options))], options, values)
    if rng.random() < 0.4:
        steps = between(rng, 0.01, 0.4) * np.exp(0.5 * rng.standard_normal(n))
        values = np.round(values / (steps * (values.std(0) + 1e-9)))
    return values


def _sizes(rng: Rng, most: float, shape: int | tuple[int, int]) -> np.ndarray:
    """Factors about 1, whose logarithms have a deviation of up to `most`."""
    return np.exp(rng.uniform(0, most) * rng.standard_normal(shape))


def _unit(values: np.ndarray, axis: int | None = 0) -> np.ndarray:
    return (values - values.mean(axis)) / (values.std(axis) + 1e-12)
