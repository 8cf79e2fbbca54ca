"""Problems whose truth is known cell by cell, because the faults and gaps were put there."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import huber_loss

from lrpca.kernels import Pair
from lrpca.training.problem import Problem

# In column deviations. Real data has outliers of its own, so larger errors count only linearly.
LARGE_ERROR = 3.0


@dataclass(frozen=True, kw_only=True)
class PlantedProblem(Problem):
    """`Y` has NaN at its gaps, and `truth` is empty."""

    clean: Tensor
    """NaN where even the clean data has a gap."""
    deviations: Tensor
    """Of the clean columns."""
    further: int = 0
    """So many of the last rows are kept out of the fit, and judged by it afterwards."""

    @classmethod
    def of(
        cls, clean: np.ndarray, spoiled: np.ndarray, rank: int | None = None, further: int = 0
    ) -> Self:
        deviations = np.nanstd(clean, axis=0)
        deviations[deviations == 0] = deviations.max() or 1.0
        Y, values, spread = (torch.from_numpy(x).float() for x in (spoiled, clean, deviations))
        nothing = Pair(*(torch.empty(length, 0) for length in clean.shape))
        return cls(Y, nothing, rank, clean=values, deviations=spread, further=further)

    def true_values(self) -> Tensor:
        return self.clean

    def squared_error(self, factors: Pair) -> Tensor:
        """The mean square at the planted faults and gaps, in column deviations."""
        expected, clean = (factors.rows.double() @ factors.cols.double().T).cpu(), self.clean
        errors = ((expected - clean) / self.deviations)[(clean != self.Y) & ~clean.isnan()]
        total = huber_loss(errors, torch.zeros_like(errors), "sum", LARGE_ERROR)
        return 2 * total / max(len(errors), 1)
