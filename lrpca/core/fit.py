"""The decomposition of one matrix or of a stack, as tensors."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from lrpca.core.data.observations import Observations
from lrpca.core.residuals.scores import OUTLIER_SCORE, are_outliers, noise_terms
from lrpca.kernels import Pair
from lrpca.kernels.outputs import product
from lrpca.kernels.reference import product_at

Status = Literal["exact", "converged", "max_iter", "diverged"]


class Record(NamedTuple):
    """One estimate on the way. Iteration 0 is the initialisation."""

    iteration: int
    rank: int
    change: float
    """‖X − previous X‖ / ‖X‖."""
    noise: float
    """The deviation of the clean entries' residuals, in the input's units."""
    seconds: float


@dataclass(frozen=True)
class Solution:
    """What a run found, in the input's units."""

    factors: Pair
    status: Status
    noise: float
    resolution: Pair
    """A residual of `resolution.rows[i] * resolution.cols[j]` is within the tolerance."""
    history: tuple[Record, ...]
    backend: str

    def of(self, data: Observations, rows: slice = slice(None)) -> "Fit":
        """Joined with the data, or with these rows of it."""
        factors, resolution = (Pair(x.rows[rows], x.cols) for x in (self.factors, self.resolution))
        return Fit(data=data, **vars(replace(self, factors=factors, resolution=resolution)))


class Parts(ABC):
    """What `Result` asks of each matrix. All is in the input's units.

    Methods that speak of entries give a value for each one that the input stores. A stack of
    matrices that were fitted together puts their axis first, and its single values are the worst.
    """

    status: Status
    history: tuple[Record, ...]
    backend: str
    noise: float

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    @abstractmethod
    def rank(self) -> int: ...

    @property
    @abstractmethod
    def like(self) -> Tensor:
        """A tensor with the estimate's dtype and device, and a gradient if that has one."""

    @abstractmethod
    def both_factors(self) -> Pair: ...

    @abstractmethod
    def low_rank(self) -> Tensor: ...

    @abstractmethod
    def at(self, rows: Tensor, cols: Tensor) -> Tensor: ...

    @abstractmethod
    def residual(self) -> Tensor:
        """Of the entries; NaN where missing."""

    @property
    def scores(self) -> Tensor:
        return self._score()

    @abstractmethod
    def _score(self) -> Tensor: ...

    @abstractmethod
    def given(self) -> Tensor:
        """The entries as they came; NaN where missing."""

    @property
    def positions(self) -> Pair | None:
        """The row and the column of each entry, if they are held as a list."""
        return None

    @property
    def stacked(self) -> bool:
        return self.like.ndim > len(self.shape)

    def member(self, index: int) -> "Parts":
        """One matrix of a stack."""
        raise TypeError("this fit is of one matrix")

    def outliers(self) -> Tensor:
        return are_outliers(self.scores)

    def sparse(self) -> Tensor:
        return self._split()[1]

    def _split(self) -> tuple[Tensor, Tensor]:
        beyond = are_outliers(self.scores)
        return beyond, self.residual().where(beyond, 0.0)

    def repaired(self) -> Tensor:
        fitted = self.at(*self.positions) if self.positions else self.low_rank()
        given = self.given()
        return fitted.where(self.outliers() | given.isnan(), given)


@dataclass(frozen=True)
class Fit(Solution, Parts):
    """A solution with its data. Its estimate is the product of its factors."""

    data: Observations

    @property
    def shape(self) -> tuple[int, int]:
        return self.factors.rows.shape[-2], self.factors.cols.shape[-2]

    @property
    def rank(self) -> int:
        return self.factors.rows.shape[-1]

    @property
    def like(self) -> Tensor:
        return self.factors.rows

    def both_factors(self) -> Pair:
        return self.factors

    # Each of these takes a product of the factors, so it is kept.
    @cached_property
    def scores(self) -> Tensor:
        return self._score()

    @cached_property
    def _outliers_and_sparse(self) -> tuple[Tensor, Tensor]:
        return self._split()

    def outliers(self) -> Tensor:
        return self._outliers_and_sparse[0]

    def sparse(self) -> Tensor:
        return self._outliers_and_sparse[1]

    @property
    def positions(self) -> Pair | None:
        return self.data.positions

    def given(self) -> Tensor:
        return self.data.stored_residual(self.data.nothing)

    def low_rank(self) -> Tensor:
        found = product(self._finite)
        return (
            found.masked_fill(self._empty.rows[:, None] | self._empty.cols, torch.nan)
            if self.like.requires_grad
            else found
        )

    def at(self, rows: Tensor, cols: Tensor) -> Tensor:
        found = product_at(self._finite, rows.long(), cols.long())
        if not self.like.requires_grad:
            return found
        return found.masked_fill(
            self._empty.rows[rows.long()] | self._empty.cols[cols.long()], torch.nan
        )

    def residual(self) -> Tensor:
        return self.data.stored_residual(self._finite)

    def _score(self) -> Tensor:
        return self.data.scores(self.factors, self._noise_terms)

    def _split(self) -> tuple[Tensor, Tensor]:
        return self.data.outliers(self._finite, self._noise_terms, OUTLIER_SCORE)

    @property
    def _finite(self) -> Pair:
        """An empty line's factor is NaN, which a product would pass on to all the gradients."""
        if not self.like.requires_grad:
            return self.factors
        return Pair(*(factor.masked_fill(factor.isnan(), 0) for factor in self.factors))

    @property
    def _empty(self) -> Pair:
        return Pair(*(factor.isnan().any(-1) for factor in self.factors))

    @cached_property
    def _noise_terms(self) -> Pair:
        return noise_terms(self.data, self.factors, self.resolution, self.status == "exact")
