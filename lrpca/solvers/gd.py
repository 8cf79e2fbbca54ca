"""GD: gradient descent on balanced factors (Yi, Park, Chen and Caramanis, 2016)."""

import torch
from torch import Tensor

from lrpca.kernels import Pair
from lrpca.kernels.scalars import Scalar, at_least, at_most, per_matrix
from lrpca.solvers.options import between
from lrpca.solvers.sparsified import SparsifiedGradient
from lrpca.solvers.truncation import Operator, shortened

# Squarings of a Gram matrix. They leave its largest eigenvalue right to about a percent.
_SQUARINGS = 6


class GD(SparsifiedGradient):
    """Gradient descent on the two factors (Yi et al., 2016).

    Descent on ‖E‖² / 2p + ‖B‖² / 8, where E = Y − L Rᵀ − S and B = LᵀL − RᵀR is the imbalance.

        L += (η E R / p − η′ L B / 2) / σ₁
        R += (η Eᵀ L / p + η′ R B / 2) / σ₁

    p is the share of entries observed, and σ₁ the largest eigenvalue of LᵀL and RᵀR. A step
    multiplies B by as little as 1 − 2η′, so η′ is η held to at most 0.9. The number of steps grows
    with the condition number.

    Args:
        sparsity: S is the residuals in this top share of both their row and their column. By
            default the share of each line is measured.
        step_size: η. By default it adapts as the run goes.
        incoherence: If given as μ, the rows of an n × r factor are cut to √(2 μ r σ₁ / n).
    """

    takes_stacks = True
    default_max_iter = 3000  # Its steps are not scaled, so ill-conditioned data needs many.

    def __init__(
        self,
        *,
        sparsity: float | None = None,
        step_size: float | None = None,
        incoherence: float | None = None,
    ) -> None:
        super().__init__(sparsity=sparsity, step_size=step_size)
        self.incoherence = between("incoherence", incoherence)

    def _step_limit(self) -> float:
        # A fixed share of each line is left out of E, which flattens the loss by about that share.
        return self._longest_step / (1 - (self.sparsity or 0))

    def _descend(self, factors: Pair, residual: Operator, step: Scalar, share: Scalar) -> Pair:
        left, right = factors
        grams = torch.stack([left.mT @ left, right.mT @ right], -3)
        imbalance = grams[..., 0, :, :] - grams[..., 1, :, :]
        largest = at_least(_largest_eigenvalue(grams), torch.finfo(left.dtype).eps)
        rate, balancing = step / per_matrix(largest), at_most(self._longest_step / step, 1.0) / 2
        pull = residual(factors)
        moved = Pair(
            left + rate * (pull.rows / share - left @ imbalance * balancing),
            right + rate * (pull.cols / share + right @ imbalance * balancing),
        )
        if self.incoherence is None:
            return moved
        energy = 2 * self.incoherence * left.shape[-1] * largest
        return Pair(*(shortened(factor, energy) for factor in moved))


def _largest_eigenvalue(grams: Tensor) -> Scalar:
    """Of two Gram matrices G. A stack's is tr(Gᵏ⁺¹) / tr(Gᵏ), which takes no wait for a GPU."""
    if grams.ndim == 3:
        return torch.linalg.eigvalsh(grams).max().item()
    power = grams
    for _ in range(_SQUARINGS):
        power = _unit_trace(power)
        power = power @ power
    return (_unit_trace(power) * grams).sum((-2, -1)).amax(-1, keepdim=True)


def _unit_trace(matrix: Tensor) -> Tensor:
    trace = matrix.diagonal(dim1=-2, dim2=-1).sum(-1)[..., None, None]
    return matrix / trace.clamp_min(torch.finfo(trace.dtype).eps)
