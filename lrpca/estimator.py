"""`RobustPCA`, the scikit-learn estimator."""

import warnings
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.extmath import randomized_svd, svd_flip
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from lrpca.api import decompose
from lrpca.core.result import Result
from lrpca.core.solver import Solver
from lrpca.core.suitability import is_integer
from lrpca.projection import Placement, noise_ratios, place

_INPUT: dict[str, Any] = {"dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan"}
# However exact the fit, new rows are held to no more than this share of a column's spread.
_LEAST_NOISE = 1e-4
_FAILED_ROW = 30.0


def _reliable_rows(X: np.ndarray, result: Result) -> np.ndarray:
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


class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal components that spikes and gaps do not move, in the training data or in new rows.

    Samples are rows, and NaN is missing. The data is centred, as by scikit-learn's `PCA`.

    Args:
        n_components: The number of columns that `transform` returns. By default, as many as are
            found in the data.
        method, tol, max_iter, device: As for `lrpca.decompose`.

    Attributes:
        components_: Orthonormal rows: the principal axes of `low_rank_`. If it has fewer than
            `n_components`, those of the remaining noise follow.
        explained_variance_: The variance of the cleaned training data along each component.
        explained_variance_ratio_: That over the total, of the low-rank part and the noise.
        mean_: The column means of `low_rank_`.
        noise_: The standard deviation of the noise in each column.
        low_rank_, sparse_: The parts of the training data, in its units and not centred.
        n_components_: The number of components.
        n_iter_: The number of layers or iterations, the initialisation included.
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        method: str | Solver[Any] = "lrpca",
        tol: float | None = None,
        max_iter: int | None = None,
        device: str | None = None,
    ) -> None:
        self.n_components = n_components
        self.method = method
        self.tol = tol
        self.max_iter = max_iter
        self.device = device

    def fit(self, X: Any, y: Any = None) -> Self:
        """Decompose `X`, and learn the subspace and the noise that new rows are judged by."""
        X = validate_data(self, X, ensure_min_samples=2, **_INPUT)
        asked = self.n_components
        if asked is not None and not (is_integer(asked) and 1 <= asked <= min(X.shape)):
            raise ValueError(
                f"n_components must be None or a whole number from 1 to {min(X.shape)}, for "
                f"n_samples={X.shape[0]} and n_features={X.shape[1]}; got {asked!r}"
            )
        result = self._decompose(X)
        self.low_rank_, self.sparse_ = result.low_rank, result.sparse
        self.n_iter_ = result.n_iter + 1

        present = _reliable_rows(X, result)
        left, right = result.left[present].astype(np.float64), result.right.astype(np.float64)
        self.mean_ = right @ left.mean(0)
        triangle = np.linalg.qr(left - left.mean(0), mode="r")
        loadings = triangle @ np.nan_to_num(right).T / np.sqrt(max(len(left) - 1, 1))
        clean = np.where(result.outliers, np.nan, X - self.mean_)[present]
        residual = clean - (left - left.mean(0)) @ right.T
        self._learn_noise(clean, residual, loadings, np.finfo(X.dtype).eps)
        self._learn_components(np.nan_to_num(residual, copy=False))
        return self

    def transform(self, X: Any) -> np.ndarray:
        """The scores of each row's clean version: its spikes and gaps are left out of the fit."""
        X, centred, placed = self._place(X)
        fitted = placed.z @ self._loadings
        scores = fitted @ self.components_.T
        if len(of_noise := self.components_[len(self._loadings) :]):
            scores[:, -len(of_noise) :] = np.where(placed.kept, centred - fitted, 0) @ of_noise.T
        return scores.astype(X.dtype, copy=False)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The rows that have these scores, in the units of the training data."""
        check_is_fitted(self)
        scores = check_array(X, dtype=_INPUT["dtype"])
        if scores.shape[1] != self.n_components_:
            raise ValueError(
                f"expected {self.n_components_} scores a row, as transform returns; "
                f"got {scores.shape[1]}"
            )
        return (scores @ self.components_ + self.mean_).astype(scores.dtype, copy=False)

    def score_cells(self, X: Any) -> np.ndarray:
        """How many deviations each cell is from what the rest of its row predicts.

        Over 3.5 is an outlier. Missing cells get NaN.
        """
        return np.sqrt(self._place(X)[2].surprise)

    def score_samples(self, X: Any) -> np.ndarray:
        """Minus the root mean square of each row's `score_cells`: lower is more abnormal."""
        return -np.sqrt(np.ma.masked_invalid(self._place(X)[2].surprise).mean(1).filled(np.nan))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _decompose(self, X: np.ndarray) -> Result:
        """At one rank more than `n_components` if the mean needs it."""
        options = self.get_params(deep=False)
        rank = options.pop("n_components")
        if rank is None or rank == min(X.shape):
            return decompose(X, rank, **options)
        if self.method == "lrpca":  # It uses no more rank than the data has.
            return decompose(X, rank + 1, **options)
        tried = []
        for candidate in (rank, rank + 1):
            with warnings.catch_warnings(record=True) as complaints:
                warnings.simplefilter("always", UserWarning)
                result = decompose(X, candidate, **options)
            tried.append((result, complaints))
            if result.status == "exact":
                break
        result, complaints = tried[-1 if result.noise < 0.9 * tried[0][0].noise else 0]
        for complaint in complaints:
            warnings.warn(complaint.message, stacklevel=3)
        return result

    def _learn_noise(
        self, clean: np.ndarray, residual: np.ndarray, loadings: np.ndarray, eps: float
    ) -> None:
        m = len(clean)
        least = _LEAST_NOISE * np.linalg.norm(loadings, axis=0)
        least += 10 * eps * np.abs(np.nan_to_num(self.mean_))
        counts = np.maximum((~np.isnan(residual)).sum(0), 1)
        noise = np.maximum(np.sqrt(np.nansum(np.square(residual), axis=0) / counts), least)
        noise[noise == 0] = _LEAST_NOISE * min(noise[noise > 0], default=1.0)

        _, sizes, axes = np.linalg.svd(loadings / noise, full_matrices=False)
        # Centring leaves nothing but noise of a component that stood for the mean.
        rank = min(int((sizes > 0.01).sum()), len(sizes) - int(sizes[-1:].sum() < 1.5))
        rank = max(rank, 0)
        self._loadings = sizes[:rank, None] * axes[:rank] * noise
        for _ in range(3):
            noise = np.maximum(noise * noise_ratios(clean / noise, self._loadings / noise), least)
        # New rows also meet the error of the components, which the training rows were fitted to.
        self.noise_ = noise * np.sqrt((m + rank + 1) / max(m - rank - 1, 1))

    def _learn_components(self, residual: np.ndarray) -> None:
        count = self.n_components or max(len(self._loadings), 1)
        _, sizes, axes = np.linalg.svd(self._loadings, full_matrices=False)
        axes, variances = axes[:count], np.square(sizes[:count])
        if lacking := count - len(axes):
            residual -= residual @ axes.T @ axes
            _, sizes, more = randomized_svd(residual, lacking, random_state=0)
            axes = np.linalg.qr(np.vstack([axes, more]).T).Q.T
            variances = np.append(variances, np.square(sizes) / max(len(residual) - 1, 1))
        self.components_ = svd_flip(None, axes, u_based_decision=False)[1]
        self.explained_variance_, self.n_components_ = variances, count
        total = np.square(self._loadings).sum() + np.square(self.noise_).sum()
        self.explained_variance_ratio_ = variances / max(total, variances.sum())

    def _place(self, X: Any) -> tuple[np.ndarray, np.ndarray, Placement]:
        check_is_fitted(self)
        X = validate_data(self, X, reset=False, **_INPUT)
        centred = X - self.mean_
        return X, centred, place(centred / self.noise_, self._loadings / self.noise_)
