"""An estimate that is held cell by cell, because it has no low rank to be held by."""

from dataclasses import dataclass
from functools import cached_property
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
        return min(self.expected.shape) if self.factors is None else self.factors.rows.shape[1]


@dataclass(frozen=True)
class PredictedFit(Parts):
    data: Observations
    prediction: Prediction
    history: tuple[Record, ...]
    noise: float
    status: Status = "converged"
    backend: str = "torch"

    @property
    def shape(self) -> tuple[int, int]:
        return self.data.shape

    @property
    def rank(self) -> int:
        return self.history[-1].rank

    @property
    def like(self) -> Tensor:
        return self.prediction.expected

    def both_factors(self) -> Pair:
        return self.prediction.factors or self._principal_factors

    @cached_property
    def _principal_factors(self) -> Pair:
        """The strongest first, with the columns at one size. Autograd takes the basis as fixed."""
        gaps, filled = self.like.isnan(), self.like.nan_to_num()
        sizes = filled.detach().abs().amax(0).clamp_min(torch.finfo(filled.dtype).tiny)
        basis = torch.linalg.svd(filled.detach() / sizes, full_matrices=False).Vh[: self.rank].T
        left, right = (filled / sizes) @ basis, basis * sizes[:, None]
        return Pair(
            left.masked_fill(gaps.all(1)[:, None], torch.nan),
            right.masked_fill(gaps.all(0)[:, None], torch.nan),
        )

    def low_rank(self) -> Tensor:
        return self.prediction.expected.clone()

    def at(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self.prediction.expected[rows, cols]

    def residual(self) -> Tensor:
        return self.given() - self._at_entries(self.prediction.expected)

    @torch.no_grad()
    def _score(self) -> Tensor:
        scores = self.residual().abs_().div_(self._at_entries(self.prediction.scale))
        return scores.clamp_max_(torch.finfo(scores.dtype).max)

    def _at_entries(self, matrix: Tensor) -> Tensor:
        return matrix if self.data.positions is None else matrix[*self.data.positions]
