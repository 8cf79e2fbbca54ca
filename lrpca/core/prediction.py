"""An estimate that is held cell by cell, because it has no low rank to be held by."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from time import perf_counter
from typing import NamedTuple

import torch
from torch import Tensor

from lrpca.core.data.observations import Observations
from lrpca.core.fit import Parts, Record, Status
from lrpca.kernels import Pair


class Prediction(NamedTuple):
    """In the input's units."""

    expected: Tensor
    scale: Tensor
    """What each residual is divided by, for its score."""
    noise: float
    doubt: str | None = None
    """Why the model does not fit, if it plainly does not."""
    factors: Pair | None = None
    """Those of `expected`, if it has been cut to a rank."""
    optimism: float = 1.0
    """How many times larger the residuals would be, were each cell hidden."""

    @property
    def rank(self) -> int:
        if self.factors is None:
            return min(self.expected.shape[-2:])
        return self.factors.rows.shape[-1]


@dataclass(frozen=True)
class PredictedFit(Parts):
    data: Observations | Tensor
    """A tensor has NaN where missing, and the shape of the prediction."""
    prediction: Prediction
    history: tuple[Record, ...]
    noise: float
    status: Status = "converged"
    backend: str = "torch"
    histories: Sequence[tuple[Record, ...]] = ()
    """For a stack, that of each matrix. Its last record has the matrix's rank and noise."""

    @staticmethod
    def at_once(
        given: Tensor, found: Prediction, rank: int, started: float, status: Status = "converged"
    ) -> "PredictedFit":
        """For a task that keeps no estimates on the way. `started` is by `perf_counter`."""
        record = Record(0, rank, 1.0, found.noise, perf_counter() - started)
        return PredictedFit(given, found, (record,), found.noise, status)

    @property
    def shape(self) -> tuple[int, int]:
        return self.like.shape[-2], self.like.shape[-1]

    @property
    def positions(self) -> Pair | None:
        return None if isinstance(self.data, Tensor) else self.data.positions

    @property
    def rank(self) -> int:
        return max(history[-1].rank for history in self.histories or [self.history])

    @property
    def like(self) -> Tensor:
        return self.prediction.expected

    def member(self, index: int) -> "PredictedFit":
        assert isinstance(self.data, Tensor)
        whole, history = self.prediction, self.histories[index]
        rank, noise = history[-1].rank, history[-1].noise
        factors = whole.factors and Pair(*(side[index, :, :rank] for side in whole.factors))
        found = Prediction(whole.expected[index], whole.scale[index], noise, factors=factors)
        return PredictedFit(self.data[index], found, history, noise, self.status, self.backend)

    def given(self) -> Tensor:
        data = self.data
        return data if isinstance(data, Tensor) else data.stored_residual(data.nothing)

    def both_factors(self) -> Pair:
        return self.prediction.factors or self._principal_factors

    @cached_property
    def _principal_factors(self) -> Pair:
        """The strongest first, with the columns at one size. Autograd takes the basis as fixed."""
        gaps, filled = self.like.isnan(), self.like.nan_to_num()
        sizes = filled.detach().abs().amax(-2, True).clamp_min(torch.finfo(filled.dtype).tiny)
        basis = torch.linalg.svd(filled.detach() / sizes, False).Vh[..., : self.rank, :].mT
        left, right = (filled / sizes) @ basis, basis * sizes.mT
        return Pair(
            left.masked_fill(gaps.all(-1)[..., None], torch.nan),
            right.masked_fill(gaps.all(-2)[..., None], torch.nan),
        )

    def low_rank(self) -> Tensor:
        return self.prediction.expected.clone()

    def at(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self.prediction.expected[..., rows, cols]

    def residual(self) -> Tensor:
        return self.given() - self._at_entries(self.prediction.expected)

    @torch.no_grad()
    def _score(self) -> Tensor:
        scores = self.residual().abs_().div_(self._at_entries(self.prediction.scale))
        return scores.clamp_max_(torch.finfo(scores.dtype).max)

    def _at_entries(self, matrix: Tensor) -> Tensor:
        return matrix if self.positions is None else matrix[*self.positions]
