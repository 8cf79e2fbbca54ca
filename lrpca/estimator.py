"""`RobustPCA`, the scikit-learn estimator."""

import numbers
import warnings
from typing import Any, Self, cast

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_array, check_is_fitted, validate_data
from torch import Tensor

from lrpca.api import decompose, solver_for
from lrpca.core.data.inputs import as_tensor, read_array
from lrpca.core.data.kinds import Kind
from lrpca.core.driver.suitability import is_integer
from lrpca.core.precision import full_precision
from lrpca.core.prediction import PredictedFit
from lrpca.core.residuals.scores import OUTLIER_SCORE
from lrpca.core.result import Result, fit_of
from lrpca.core.solver import Solver
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.covariance import CovarianceNetwork, tiles
from lrpca.network.covariance.sample import sample_of
from lrpca.rows import subspace
from lrpca.rows.components import count_beyond_chance, principal_axes
from lrpca.rows.distance import Bulk

_FORMAT_VERSION = 2
_INPUT: dict[str, Any] = {"dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan"}
# In robust deviations of the rows' scores. A row beyond it has no part in the components.
_APART = 5.0
# Cells that set the offset.
_MOST_SCORED = 1 << 18


class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """PCA that is robust to outliers and missing values, in the training data and in new rows.

    Samples are rows, and NaN is missing. The data is centred, as by scikit-learn's `PCA`.

    Args:
        n_components: The number of columns that `transform` returns. By default, the data's rank,
            or if it is not low rank, the components that are larger than chance would give.
        method: A method's name, or a module such as `lrpca.load_pretrained` returns.
        tol: As for `lrpca.decompose`.
        max_iter: As for `lrpca.decompose`.
        device: Where `fit` decomposes the data; by default, where it is. New rows are always
            scored on the CPU, and all that comes back is NumPy's.
        contamination: The share of the training rows that `predict` calls outlying. With "auto",
            those whose score is over 3.5 robust deviations from the median.

    Attributes:
        components_: Orthonormal rows: the principal axes of `low_rank_`, without rows that lie
            far apart. If it has fewer than `n_components`, those of the remaining noise follow.
        explained_variance_: The variance of the cleaned training data along each component.
        explained_variance_ratio_: That over the total, of the low-rank part and the noise.
        mean_: The column means of `low_rank_`, without those rows.
        noise_: The standard deviation of the noise in each column.
        low_rank_: The low-rank part of the training data, in its units and not centred.
        sparse_: The outliers of the training data: the residual there, and zero elsewhere.
        offset_: The `score_samples` under which a row is outlying.
        n_components_: The number of components.
        n_iter_: The number of layers or iterations, the initialisation included.
    """

    noise_: np.ndarray
    _bulk: Bulk
    _sample: np.ndarray | None
    """The training rows that new ones are placed by, if the data has no exact rank."""
    _fitted: tiles.Fitted | None

    def __init__(
        self,
        n_components: int | None = None,
        *,
        method: str | torch.nn.Module = "lrpca",
        tol: float | None = None,
        max_iter: int | None = None,
        device: str | None = None,
        contamination: float | str = "auto",
    ) -> None:
        self.n_components = n_components
        self.method = method
        self.tol = tol
        self.max_iter = max_iter
        self.device = device
        self.contamination = contamination

    def fit(self, X: Any, y: Any = None) -> Self:
        """Decompose `X`, and learn the pattern and the noise that new rows are judged by."""
        device = Kind(X.device).device_for(self.device) if isinstance(X, Tensor) else self.device
        X = validate_data(self, _on_host(X), ensure_min_samples=2, **_INPUT)
        self._check_parameters(X)
        result = self._decompose(X, device)
        self.low_rank_, self.sparse_ = result.low_rank, result.sparse
        self.n_iter_ = result.n_iter + 1

        predicted = isinstance(fit_of(result), PredictedFit)
        usual = ~np.isnan(X).all(axis=1) if predicted else subspace.reliable_rows(X, result)
        repaired = np.nan_to_num(result.repaired[usual])
        # With no exact rank, long tails are part of what the rows are like.
        sound = np.where(np.isnan(X[usual]), repaired, X[usual]) if predicted else repaired
        self._bulk = Bulk.of(sound)
        # Rows that lie apart even with their spikes mended would win a component of their own.
        distances = self._bulk.distances(repaired)
        usual[usual] = distances <= self._bulk.limit(distances, _APART)

        with full_precision():
            self._sample = sample_of(as_tensor(X)).numpy() if predicted else None
        self._fitted = self._fit_sample()
        self._learn_components(np.where(result.outliers, np.nan, X)[usual], result, usual)
        self._learn_offset(X, sound)
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Each row's coordinates along the components, ignoring its outliers and missing cells."""
        X = self._read(X)
        expected, scores = self._place(X)
        fitted = np.nan_to_num(expected - self.mean_)
        repaired = np.where(scores <= OUTLIER_SCORE, X - self.mean_, fitted)
        found = np.nan_to_num(repaired) @ self.components_.T
        if self._sample is None:
            signal = min(len(self._loadings), self.n_components_)
            found[:, :signal] = fitted @ self.components_[:signal].T
        found[np.isnan(X).all(axis=1)] = 0
        return found.astype(X.dtype, copy=False)

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The rows that have these coordinates, in the units of the training data."""
        check_is_fitted(self)
        scores = check_array(_on_host(X), dtype=_INPUT["dtype"])
        if scores.shape[1] != self.n_components_:
            raise ValueError(
                f"expected {self.n_components_} scores a row, as transform returns; "
                f"got {scores.shape[1]}"
            )
        return (scores @ self.components_ + self.mean_).astype(scores.dtype, copy=False)

    def score_cells(self, X: Any) -> np.ndarray:
        """How many standard deviations each cell is from what the rest of its row predicts.

        Over 3.5 is an outlier. Missing cells get NaN.
        """
        return self._place(self._read(X))[1]

    def score_samples(self, X: Any) -> np.ndarray:
        """How usual each row is: about −1 for a sound one, and lower for a more abnormal one.

        It is minus the larger of the root mean square of the row's `score_cells`, and its distance
        from the bulk of the training rows over the median one. A row with no cell gets NaN.
        """
        return -self._oddness(self._read(X))

    def decision_function(self, X: Any) -> np.ndarray:
        """`score_samples` less `offset_`: negative for an outlying row."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: Any) -> np.ndarray:
        """−1 for an outlying row and 1 for any other, as scikit-learn's detectors give."""
        return np.where(self.decision_function(X) < 0, -1, 1)

    def fit_predict(self, X: Any, y: Any = None) -> np.ndarray:
        """Fit to `X`, and `predict` which of its rows are outlying."""
        return self.fit(X).predict(X)

    def __getstate__(self) -> dict[str, Any]:
        """Plain arrays only, so that a pickle does not depend on how the layers are laid out."""
        state = {**super().__getstate__(), "_format_version": _FORMAT_VERSION}
        if state.pop("_fitted", False) is not False:
            state["_bulk"] = tuple(self._bulk)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        version = state.pop("_format_version", 1)
        if version > _FORMAT_VERSION:
            raise ValueError(f"this RobustPCA has the newer format {version}; upgrade lrpca")
        super().__setstate__({"contamination": "auto", **state})
        if "mean_" not in state:
            return
        if version == 1:  # It knew nothing of the bulk, and always had a low rank.
            rows = self.low_rank_[~np.isnan(self.low_rank_).all(axis=1)]
            noise = self.noise_ * np.random.default_rng(0).standard_normal(rows.shape)
            self._sample = self._fitted = None
            self._bulk = Bulk.of(sound := np.nan_to_num(rows + noise))
            self._learn_offset(sound, sound)
        else:
            self._bulk, self._fitted = Bulk(*self._bulk), self._fit_sample()

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _check_parameters(self, X: np.ndarray) -> None:
        asked, share = self.n_components, self.contamination
        if asked is not None and not (is_integer(asked) and 1 <= asked <= min(X.shape)):
            raise ValueError(
                f"n_components must be None or a whole number from 1 to {min(X.shape)}, for "
                f"n_samples={X.shape[0]} and n_features={X.shape[1]}; got {asked!r}"
            )
        if not (share == "auto" or (isinstance(share, numbers.Real) and 0 < float(share) <= 0.5)):
            raise ValueError(
                f"contamination must be 'auto', or over 0 and up to 0.5; got {share!r}"
            )

    def _decompose(self, X: np.ndarray, device: str | torch.device | None) -> Result:
        """At one rank more than `n_components` if the mean needs it."""
        options = self.get_params(deep=False) | {"device": device}
        rank, _ = options.pop("n_components"), options.pop("contamination")
        if not isinstance(self.method, str | Solver):  # A plain module takes no rank.
            return decompose(X, **options)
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

    def _learn_components(self, clean: np.ndarray, result: Result, usual: np.ndarray) -> None:
        """`clean` is the `usual` rows, with NaN at their outliers."""
        fitted = self.low_rank_[usual].astype(np.float64)
        self.mean_, residual = fitted.mean(0), clean - fitted
        if self._sample is None:
            left, right = (x.astype(np.float64) for x in (result.left[usual], result.right))
            eps = float(np.finfo(clean.dtype).eps)
            self._loadings, self.noise_ = subspace.learn(clean, left, right, eps)
            found = len(self._loadings)
        else:
            triangle = np.linalg.qr(np.nan_to_num(fitted - self.mean_), mode="r")
            self._loadings = triangle / np.sqrt(max(len(fitted) - 1, 1))
            self.noise_ = subspace.column_rms(residual)
            found = count_beyond_chance(self._loadings, self.noise_, len(fitted))
        self.n_components_ = self.n_components or max(found, 1)
        self.components_, variances = principal_axes(self._loadings, residual, self.n_components_)
        total = np.square(self._loadings).sum() + np.square(self.noise_).sum()
        self.explained_variance_ = variances
        self.explained_variance_ratio_ = variances / max(total, variances.sum())

    def _learn_offset(self, X: np.ndarray, sound: np.ndarray) -> None:
        if isinstance(self.contamination, str):
            scores = self._oddness(sound[:: 1 + sound.size // _MOST_SCORED])
            self.offset_ = -self._bulk.limit(scores, OUTLIER_SCORE)
        else:
            self.offset_ = float(np.nanquantile(-self._oddness(X), self.contamination))

    @full_precision()
    @torch.no_grad()
    def _fit_sample(self) -> tiles.Fitted | None:
        if self._sample is None:
            return None
        return tiles.fit(self._network(), as_tensor(self._sample), ordered=False)

    def _network(self) -> CovarianceNetwork:
        """No other kind of method finds that the data has no rank."""
        return cast(AdaptiveNetwork, solver_for(cast(Any, self.method))).covariance

    def _read(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return np.asarray(validate_data(self, _on_host(X), reset=False, **_INPUT))

    @full_precision()
    def _place(self, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What is expected of each cell, and its score."""
        if self._fitted is None:
            placed = subspace.place((X - self.mean_) / self.noise_, self._loadings / self.noise_)
            return placed.fitted * self.noise_ + self.mean_, placed.scores
        assert self._sample is not None
        rows = as_tensor(X.astype(self._sample.dtype, copy=False))
        with torch.no_grad():
            band = tiles.place_all(self._network(), self._fitted, rows)
        expected, scale = (part.numpy().astype(np.float64) for part in band)
        return expected, np.abs(X - expected) / scale

    def _oddness(self, X: np.ndarray) -> np.ndarray:
        expected, scores = self._place(X)
        squares = np.ma.masked_invalid(np.square(scores.clip(max=1e100))).mean(1).filled(np.nan)
        filled = np.where(np.isnan(scores), np.nan_to_num(expected), X)
        return np.maximum(np.sqrt(squares), self._bulk.distances(filled))


def _on_host(X: Any) -> Any:
    """scikit-learn cannot read a tensor on a device, and reads a masked array without its mask."""
    if not isinstance(X, Tensor | np.ma.MaskedArray):
        return X
    array = read_array(X)
    dtype = array.values.dtype
    dtype = dtype if dtype == torch.float32 else torch.promote_types(dtype, torch.float64)
    return array.with_gaps(torch.device("cpu"), dtype).numpy(force=True)
