"""What training learns from: problems with known answers, and sources of them."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrpca.kernels import Pair
from lrpca.network.covariance import CovarianceNetwork
from lrpca.network.unfolded import UnfoldedNetwork

Learner = UnfoldedNetwork[Any] | CovarianceNetwork
HELD_OUT_PROBLEMS = 8


@dataclass(frozen=True)
class Problem:
    """A matrix `Y` whose low-rank part is `truth.rows @ truth.cols.T`."""

    Y: Tensor
    """The m × n input, with its outliers and noise."""
    truth: Pair
    """The true factors, m × r and n × r."""
    rank: int | None
    """The rank that the network is given, or None to have it find the rank."""
    mask: Tensor | None = None
    """True where observed. Every row and column needs an observed entry."""

    def squared_error(self, factors: Pair) -> Tensor:
        """‖X − X*‖² / ‖X*‖² for factors of any width, differentiable and with no m × n tensor."""
        return squared_error(factors, self.truth)

    def as_item(self) -> dict[str, Tensor]:
        """As a data set would give it: Y with NaN at its gaps, and its two true parts."""
        low_rank = self.true_values()
        Y = self.Y if self.Y.is_floating_point() or self.Y.is_complex() else self.Y.float()
        Y = Y if self.mask is None else Y.where(self.mask, torch.nan)
        return {"Y": Y, "low_rank": low_rank, "sparse": (Y - low_rank).masked_fill(Y.isnan(), 0)}

    def true_values(self) -> Tensor:
        return self.truth.rows @ self.truth.cols.mT


def squared_error(factors: Pair, truth: Pair) -> Tensor:
    """As `Problem.squared_error`, of one matrix or of each in a batch, real or complex."""
    dtype = torch.promote_types(factors.rows.dtype, torch.float64)
    true_left, true_right = (f.to(factors.rows.device, dtype) for f in truth)
    left = torch.cat([factors.rows.to(dtype), -true_left], -1)
    right = torch.cat([factors.cols.to(dtype), true_right], -1)
    # Gram matrices would cancel to nothing at an error of 1e-8. The rows of X − X* lie in the
    # span of this basis, and so does the gradient: the basis needs none of its own.
    basis = torch.linalg.qr(right.detach()).Q
    energy = ((true_left.mH @ true_left) * (true_right.mH @ true_right)).sum((-2, -1)).real
    return (left @ (right.mT @ basis.conj())).abs().square().sum((-2, -1)) / energy


class ProblemSource(ABC):
    """Draws the problems that a network trains on. The config group `data` chooses one."""

    def prepare(self) -> None:  # noqa: B027
        """Slow work that is kept on disk. One process does it, before any problem is drawn."""

    def learner(self, network: UnfoldedNetwork[Any]) -> Learner:
        """The layers of `network` that such problems are solved by, and that should learn."""
        return network

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Problem:
        """A problem to train on. It may depend on `rng` alone, or runs would not resume exactly."""

    def held_out(self, rng: np.random.Generator) -> Iterator[Problem]:
        """Problems that training has not seen, for the report at its end."""
        return (self.draw(rng) for _ in range(HELD_OUT_PROBLEMS))
