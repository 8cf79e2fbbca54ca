"""GD: gradient descent on balanced factors (Yi, Park, Chen and Caramanis, 2016)."""

import math

import torch

from lrpca.kernels import Pair
from lrpca.solvers.options import between
from lrpca.solvers.sparsified import SparsifiedGradient
from lrpca.solvers.truncation import Operator, shortened


class GD(SparsifiedGradient):
    """Descent on ‖E‖² / 2p + ‖B‖² / 8, where E = Y − L Rᵀ − S and B = LᵀL − RᵀR is the imbalance.

    L += (η / σ₁) (E R / p − L B / 2) and R += (η / σ₁) (Eᵀ L / p + R B / 2). The number of steps
    grows with the condition number.

    Args:
        sparsity: S is the residuals in this top share of both their row and their column. By
            default the share of each line is measured.
        step_size: η. By default it adapts as the run goes.
        incoherence: If given as μ, the rows of an n × r factor are cut to √(2 μ r σ₁ / n).
    """

    default_max_iter = 3000

    def __init__(
        self,
        *,
        sparsity: float | None = None,
        step_size: float | None = None,
        incoherence: float | None = None,
    ) -> None:
        super().__init__(sparsity=sparsity, step_size=step_size)
        self.incoherence = between("incoherence", incoherence)

    def _descend(self, factors: Pair, residual: Operator, step: float, share: float) -> Pair:
        left, right = factors
        grams = torch.stack([left.T @ left, right.T @ right])
        imbalance = grams[0] - grams[1]
        largest = torch.linalg.eigvalsh(grams).max().item()
        rate = step / max(largest, torch.finfo(left.dtype).eps)
        pull = residual(factors)
        moved = Pair(
            left + rate * (pull.rows / share - left @ imbalance / 2),
            right + rate * (pull.cols / share + right @ imbalance / 2),
        )
        if self.incoherence is None:
            return moved
        energy = 2 * self.incoherence * left.shape[1] * largest
        return Pair(*(shortened(factor, math.sqrt(energy / len(factor))) for factor in moved))
