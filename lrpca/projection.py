"""Placing new rows in a fitted subspace, whatever spikes and gaps they have.

A row is `z @ loadings + noise`. Everything here is in units of each column's noise, and z is about
standard normal, so a row with too few cells to fix z is drawn to the mean. No row affects another.
"""

from typing import NamedTuple

import numpy as np

from lrpca.core.scores import OUTLIER_SCORE

_LIMIT = OUTLIER_SCORE**2
_BLOCK_ENTRIES = 1 << 21
_COOLING = 0.6 ** np.arange(22)
_MOST_EXCHANGES = 8
_RESTARTS = 48
# Longer rows than this many cells for each component have no need of restarts.
_SHORT = 12
# The prior on z is Student's, so that a sound row far from the mean is not taken for spikes.
_DEGREES = 4.0


class Placement(NamedTuple):
    z: np.ndarray
    kept: np.ndarray
    """True at the cells that z was fitted to."""
    surprise: np.ndarray
    """Each cell's squared error when predicted from the rest of its row, over its variance."""


def place(rows: np.ndarray, loadings: np.ndarray) -> Placement:
    """Fit each row of `rows`, in which NaN is missing, to its clean cells."""
    step = max(1, _BLOCK_ENTRIES // (rows.shape[1] * max(len(loadings), 1)))
    blocks = [_place(rows[start : start + step], loadings) for start in range(0, len(rows), step)]
    return Placement(*(np.concatenate(parts) for parts in zip(*blocks, strict=True)))


def noise_ratios(rows: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """How many times larger each column's noise is than 1, judged from rows with no spikes.

    Plain residuals understate it where rows are short, because the fit takes up a part.
    """
    rows = rows[:: 1 + rows.size * len(loadings) // (4 * _BLOCK_ENTRIES)]
    seen, values = ~np.isnan(rows), np.nan_to_num(rows)
    covariance, z = _solve(values, seen, loadings, np.ones(len(rows)))
    freedom = (seen * (1 - _fit_variance(covariance, loadings))).sum(0)
    return np.sqrt(((seen * np.square(values - z @ loadings)).sum(0) + 1) / (freedom + 1))


def _place(rows: np.ndarray, loadings: np.ndarray) -> Placement:
    seen, values = ~np.isnan(rows), np.nan_to_num(rows).clip(-1e100, 1e100)
    best = _exchange(values, seen, loadings, _anneal(values, seen, loadings))
    if rows.shape[1] <= _SHORT * (len(loadings) + 1):
        # Two spikes in a short row can hide each other.
        doubtful = np.flatnonzero((seen & ~best.kept).sum(1) >= 2)
        if len(doubtful):
            values, seen = values[doubtful], seen[doubtful]
            start = _best_subset_fit(values, seen, loadings, best.z[doubtful])
            again = _exchange(values, seen, loadings, start)
            costs = (_cost(values, seen, loadings, z) for z in (again.z, best.z[doubtful]))
            better = np.less(*costs)
            for whole, part in zip(best, again, strict=True):
                whole[doubtful[better]] = part[better]
    return best._replace(surprise=np.where(np.isnan(rows), np.nan, best.surprise))


def _anneal(values: np.ndarray, seen: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """Reweighted least squares, as the assumed noise falls from each column's spread to its own."""
    signal = np.square(loadings).sum(0)
    sizes = np.sort(np.where(seen, np.square(values) / (1 + signal), np.inf), axis=1)
    middle = sizes[np.arange(len(sizes)), np.maximum(seen.sum(1) - 1, 0) // 2]
    reach = np.nan_to_num(middle, posinf=1.0).clip(1.0, 1e8)
    z = np.zeros((len(values), len(loadings)))
    for share in _COOLING:
        variance = 1 + share**2 * reach[:, None] * signal
        weights = seen / variance / (1 + np.square(values - z @ loadings) / (4 * variance))
        z = _solve(values, weights, loadings, 1 / reach)[1]
    return z


def _exchange(
    values: np.ndarray, seen: np.ndarray, loadings: np.ndarray, z: np.ndarray
) -> Placement:
    """Drop the cells that the rest of their row contradicts, and take back those it confirms."""
    kept = seen & (np.square(values - z @ loadings) <= _LIMIT)
    found = Placement(z.copy(), kept, np.zeros_like(values))
    active = np.arange(len(values))
    for turns_left in reversed(range(_MOST_EXCHANGES)):
        cells, used = values[active], kept[active]
        covariance, z = _solve(cells, used, loadings, _prior(found.z[active]))
        doubt = _fit_variance(covariance, loadings)
        variance = np.where(used, 1 - doubt, 1 + doubt).clip(1e-9)
        surprise = np.square(cells - z @ loadings) / variance
        found.z[active], found.surprise[active] = z, surprise
        # A spike with leverage makes its neighbours look wrong too, so such cells go one by one.
        worst = surprise >= (surprise * used).max(1, keepdims=True)
        wanted = seen[active] & ((surprise <= _LIMIT) | (used & ~worst & (doubt > 0.02)))
        changed = (wanted != used).any(1)
        if not (turns_left and changed.any()):
            break
        kept[active] = wanted
        active = active[changed]
    return found


def _best_subset_fit(
    values: np.ndarray, seen: np.ndarray, loadings: np.ndarray, z: np.ndarray
) -> np.ndarray:
    """The best of `z` and of fits that start from a few cells, some of which are all clean."""
    rng, prior = np.random.default_rng(0), np.ones(len(values))
    best, least = z.copy(), _cost(values, seen, loadings, z)
    for _ in range(_RESTARTS):
        order = rng.permutation(values.shape[1])
        few = np.empty_like(seen)
        few[:, order] = seen[:, order] & (seen[:, order].cumsum(1) <= len(loadings))
        covariance, z = _solve(values, few, loadings, prior)
        window = _LIMIT * (1 + _fit_variance(covariance, loadings).clip(max=25))
        agreeing = seen & (np.square(values - z @ loadings) <= window)
        z = _solve(values, agreeing, loadings, prior)[1]
        cost = _cost(values, seen, loadings, z)
        best[cost < least] = z[cost < least]
        least = np.minimum(cost, least)
    return best


def _cost(values: np.ndarray, seen: np.ndarray, loadings: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Twice the negative log posterior, with heavy tails for spikes."""
    squares = np.square(values - z @ loadings)
    cells = np.minimum(squares, _LIMIT + np.log1p(squares / _LIMIT))
    return (seen * cells).sum(1) + (_DEGREES + z.shape[1]) * np.log1p((z * z).sum(1) / _DEGREES)


def _prior(z: np.ndarray) -> np.ndarray:
    return ((_DEGREES + z.shape[1]) / (_DEGREES + (z * z).sum(1))).clip(1e-6, 1.0)


def _solve(
    values: np.ndarray, weights: np.ndarray, loadings: np.ndarray, prior: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The posterior covariance and mean of each row's z."""
    gram = (loadings * weights[:, None]) @ loadings.T
    ridge = prior + 1e-14 * np.trace(gram, axis1=1, axis2=2)
    covariance = np.linalg.inv(gram + ridge[:, None, None] * np.eye(len(loadings)))
    return covariance, (covariance @ ((weights * values) @ loadings.T)[:, :, None])[:, :, 0]


def _fit_variance(covariance: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    return np.einsum("bkn,kn->bn", covariance @ loadings, loadings)
