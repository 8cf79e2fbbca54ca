"""The decompositions of matrices that were solved together, and have one status."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lrpca.core.batch import factors as algebra
from lrpca.core.batch.data import Batch
from lrpca.core.data.dense import DenseObservations
from lrpca.core.fit import Factored, Fit, Record, Status
from lrpca.core.residuals import scores
from lrpca.kernels import Pair
from lrpca.kernels.reference.outputs import in_deviations


@dataclass(frozen=True)
class BatchFit(Factored):
    """Its arrays have the batch as their first axis. Its single values describe the worst."""

    values: Tensor
    """As they came, with NaN where missing."""
    factors: Pair
    resolution: Pair
    status: Status
    histories: Sequence[tuple[Record, ...]]
    backend: str

    def __post_init__(self) -> None:
        vars(self)["history"] = max(self.histories, key=len)
        vars(self)["noise"] = max(history[-1].noise for history in self.histories)

    def low_rank(self) -> Tensor:
        return self.factors.rows @ self.factors.cols.mT

    def at(self, rows: Tensor, cols: Tensor) -> Tensor:
        return (self.factors.rows[:, rows] * self.factors.cols[:, cols]).sum(2)

    def given(self) -> Tensor:
        return self.values.clone()

    def residual(self) -> Tensor:
        return torch.baddbmm(self.values, self.factors.rows, self.factors.cols.mT, alpha=-1)

    def repaired(self) -> Tensor:
        return self.values.where(self.scores <= scores.OUTLIER_SCORE, self.low_rank())

    def member(self, index: int) -> Fit:
        """One matrix, with the noise that scores it in the batch."""
        history = self.histories[index]
        factors = Pair(*(side[index, :, : history[-1].rank] for side in self.factors))
        resolution, noise = (
            Pair(*(x[index] for x in pair)) for pair in (self.resolution, self._noise_terms)
        )
        data = DenseObservations(self.values[index])
        found = Fit(
            factors, self.status, history[-1].noise, resolution, history, self.backend, data
        )
        vars(found)["_noise_terms"] = noise
        return found

    def _score(self) -> Tensor:
        rows, cols = self._noise_terms
        return in_deviations(self.residual(), rows[:, :, None], cols[:, None])

    @cached_property
    def _noise_terms(self) -> Pair:
        return scores.stacked_terms(
            self.resolution, None if self.status == "exact" else self._local_noise()
        )

    def _local_noise(self) -> Pair:
        """As in `core.scores`. No line is biased, or its matrix would have been solved alone."""
        data, ranks = Batch.of(self.values), (self.factors.rows != 0).any(1).sum(1, keepdim=True)
        factors = algebra.scaled(self.factors, data.gain)
        ratios = data.line_ratios(factors, torch.full_like(data.unit, scores.CLEAN))
        gain = Pair(*map(torch.reciprocal, ratios))
        noise = data.rescaled(gain).noise(algebra.scaled(factors, gain), ranks)
        return algebra.quotient(Pair(ratios.rows * noise, ratios.cols), data.gain)
