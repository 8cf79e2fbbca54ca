"""The principal components of a model's loadings."""

import numpy as np
from sklearn.utils.extmath import randomized_svd, svd_flip


def count_beyond_chance(loadings: np.ndarray, noise: np.ndarray, rows: int) -> int:
    """How many are larger, in columns of one size, than unrelated columns would give."""
    spread = np.hypot(np.linalg.norm(loadings, axis=0), noise)
    sizes = np.linalg.svd(loadings[:, spread > 0] / spread[spread > 0], compute_uv=False)
    return int((sizes > 1 + np.sqrt(np.count_nonzero(spread) / rows)).sum())


def principal_axes(
    loadings: np.ndarray, residual: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """`count` axes and their variances. If `loadings` has too few, those of `residual` follow."""
    _, sizes, axes = np.linalg.svd(loadings, full_matrices=False)
    axes, variances = axes[:count], np.square(sizes[:count])
    if lacking := count - len(axes):
        residual = np.nan_to_num(residual)
        _, sizes, more = randomized_svd(
            residual - residual @ axes.T @ axes, lacking, random_state=0
        )
        axes = np.linalg.qr(np.vstack([axes, more]).T).Q.T
        variances = np.append(variances, np.square(sizes) / max(len(residual) - 1, 1))
    return svd_flip(None, axes, u_based_decision=False)[1], variances
