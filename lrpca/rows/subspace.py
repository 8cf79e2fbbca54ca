"""Rows of a low-rank model: z @ loadings + noise, with z about standard normal.

NaN is missing. A row with too few cells to fix z is drawn to the mean.
"""

from typing import NamedTuple

import numpy as np
import torch

from lrpca.core.algebra import averages
from lrpca.core.algebra.regression import FEWEST_STARTS, MOST_STARTS, SHORT_LINE, consensus_fit
from lrpca.core.residuals.scores import OUTLIER_SCORE
from lrpca.core.result import Result

# However exact the fit, new rows are held to no more than this share of a column's spread.
_LEAST_NOISE = 1e-4
# A training row that misses a cell by so many times the usual has not been repaired.
_FAILED_ROW = 30.0
# The numbers that the Gram matrices of one block of rows are built from.
_BLOCK_ENTRIES = 1 << 20
# Each refit may take back cells that the last one left out. A few are enough to settle.
_REFITS = 4
# The prior on z is Student's, so that a sound row far from the mean is not taken for spikes.
_DEGREES = 4.0


class Placed(NamedTuple):
    fitted: np.ndarray
    scores: np.ndarray
    """Each cell's error when predicted from the rest of its row, over its deviation."""


def reliable_rows(X: np.ndarray, result: Result) -> np.ndarray:
    """The rows with any value, less a few that could not be repaired and would skew the model."""
    present = ~np.isnan(X).all(axis=1)
    kept = ~(np.isnan(X) | result.outliers)[present]
    fitted = np.nan_to_num(result.low_rank[present])
    misfit = np.where(kept, np.abs(X[present] - fitted), 0)
    usual = np.quantile(misfit, 0.9, axis=0) + _LEAST_NOISE * fitted.std(axis=0)
    failed = (kept.sum(axis=1) <= result.rank) | (misfit > _FAILED_ROW * usual).any(axis=1)
    if failed.mean() < 0.1:
        present[present] = ~failed
    return present


def learn(
    clean: np.ndarray, left: np.ndarray, right: np.ndarray, eps: float
) -> tuple[np.ndarray, np.ndarray]:
    """The loadings and each column's noise, in the data's units, from a fit `left @ right.T`.

    `clean` has NaN at its outliers as well as its gaps.
    """
    m, mean, centred = len(left), right @ left.mean(0), left - left.mean(0)
    loadings = np.linalg.qr(centred, mode="r") @ np.nan_to_num(right).T / np.sqrt(max(m - 1, 1))
    least = _LEAST_NOISE * np.linalg.norm(loadings, axis=0) + 10 * eps * np.abs(np.nan_to_num(mean))
    noise = np.maximum(column_rms(clean - left @ right.T), least)
    noise[noise == 0] = _LEAST_NOISE * min(noise[noise > 0], default=1.0)

    _, sizes, axes = np.linalg.svd(loadings / noise, full_matrices=False)
    # Centring leaves nothing but noise of a component that stood for the mean.
    rank = max(min(int((sizes > 0.01).sum()), len(sizes) - int(sizes[-1:].sum() < 1.5)), 0)
    loadings = sizes[:rank, None] * axes[:rank] * noise
    for _ in range(3):
        noise = np.maximum(noise * _noise_ratios((clean - mean) / noise, loadings / noise), least)
    # New rows also meet the error of the components, which the training rows were fitted to.
    return loadings, noise * np.sqrt((m + rank + 1) / max(m - rank - 1, 1))


def column_rms(residual: np.ndarray) -> np.ndarray:
    """NaN is left out, and an empty column gets 0."""
    return np.sqrt(averages.filled(averages.mean(np.square(residual))))


def place(rows: np.ndarray, loadings: np.ndarray) -> Placed:
    """Fit each centred row to its clean cells. Both are in units of each column's noise."""
    step = max(1, _BLOCK_ENTRIES // (rows.shape[1] * max(len(loadings), 1)))
    blocks = [_place(rows[start : start + step], loadings) for start in range(0, len(rows), step)]
    return Placed(*(np.concatenate(parts) for parts in zip(*blocks, strict=True)))


def _noise_ratios(rows: np.ndarray, loadings: np.ndarray) -> np.ndarray:
    """How many times larger each column's noise is than 1, judged from rows with no spikes.

    Plain residuals understate it where rows are short, because the fit takes up a part.
    """
    rows = rows[:: 1 + rows.size * len(loadings) // (8 * _BLOCK_ENTRIES)]
    seen, values = ~np.isnan(rows), np.nan_to_num(rows)
    z, leverage = _posterior(values, seen, loadings, np.zeros((len(rows), len(loadings))))
    freedom = (seen * (1 - leverage)).sum(0)
    return np.sqrt(((seen * np.square(values - z @ loadings)).sum(0) + 1) / (freedom + 1))


def _place(rows: np.ndarray, loadings: np.ndarray) -> Placed:
    rows = rows.clip(-1e100, 1e100)
    seen, values = ~np.isnan(rows), np.nan_to_num(rows)
    z = np.zeros((len(rows), len(loadings)))
    for _ in range(2):  # The second time, the prior knows how far out the row is.
        z = _posterior(values, seen, loadings, z)[0]
    spiked = (np.abs(rows - z @ loadings) > OUTLIER_SCORE).any(1)
    if spiked.any() and len(loadings):
        lines, start, basis = map(torch.from_numpy, (rows[spiked], z[spiked], loadings.T))
        # A long row has entries to spare, and needs few starts.
        starts = MOST_STARTS if rows.shape[1] <= SHORT_LINE else FEWEST_STARTS
        z[spiked] = consensus_fit(lines, basis, start, OUTLIER_SCORE, starts).numpy()
    scores = np.abs(rows - z @ loadings)
    for _ in range(_REFITS):
        kept = scores <= OUTLIER_SCORE
        z, leverage = _posterior(values, kept, loadings, z)
        variance = np.where(kept, 1 - leverage, 1 + leverage).clip(1e-9)
        scores = np.abs(rows - z @ loadings) / np.sqrt(variance)
    return Placed(z @ loadings, scores)


def _posterior(
    values: np.ndarray, kept: np.ndarray, loadings: np.ndarray, z: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's z given its kept cells and its last z; and the variance of its fitted values."""
    prior = ((_DEGREES + z.shape[1]) / (_DEGREES + (z * z).sum(1))).clip(1e-6, 1.0)
    gram = (loadings * kept[:, None]) @ loadings.T
    ridge = prior + 1e-14 * np.trace(gram, axis1=1, axis2=2)
    covariance = np.linalg.inv(gram + ridge[:, None, None] * np.eye(len(loadings)))
    z = (covariance @ ((kept * values) @ loadings.T)[:, :, None])[:, :, 0]
    return z, np.einsum("bkn,kn->bn", covariance @ loadings, loadings)
