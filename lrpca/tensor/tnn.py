"""Tensor robust PCA by the tensor nuclear norm (Lu et al., 2020): the untrained baseline.

    minimise ‖L‖ + λ ‖S‖₁  subject to  L + S = Y at the observed cells

‖L‖ is the mean nuclear norm of the n₁ × n₂ slices of L, after a Fourier transform along the other
axes, and λ = 1 / √(max(n₁, n₂) n₃ …). The solver is ADMM.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from lrpca.core.errors import complain
from lrpca.core.fit import Status
from lrpca.kernels.reference.peak import GAUSSIAN_MEDIAN
from lrpca.tensor.ranks import components, rank_within
from lrpca.tensor.result import TensorFit

# The penalty starts at this over the largest singular value, and grows by it in each iteration.
_GROWTH = 1.25
_MOST_ITERATIONS = 200
# Of the data's norm: how closely the constraint is met, and how far the estimate is then believed.
_TOLERANCE, _ACCURACY = 1e-6, 1e-4


def solve_tnn(values: Tensor, step: Callable[[], object]) -> TensorFit:
    """`step` is called in each iteration."""
    observed, unit = values == values, values.nan_to_num().abs().max().item() or 1.0
    given = values.nan_to_num() / unit
    weight = (max(values.shape[:2]) * math.prod(values.shape[2:])) ** -0.5
    sparse, dual = torch.zeros_like(given), torch.zeros_like(given)
    penalty = _GROWTH / (torch.linalg.svdvals(_transformed(given)).max().item() or 1.0)
    status: Status = "max_iter"
    for _ in range(_MOST_ITERATIONS):
        low_rank = _shrunk(given - sparse + dual / penalty, 1 / penalty)
        rest = given - low_rank + dual / penalty
        sparse = rest - rest.clamp(-weight / penalty, weight / penalty) * observed
        missed = given - low_rank - sparse
        dual += penalty * missed
        penalty *= _GROWTH
        step()
        if missed.norm() <= _TOLERANCE * given.norm():
            status = "converged"
            break
    else:
        complain(f"tnn had not converged after {_MOST_ITERATIONS} iterations", stacklevel=4)
    noise = (given - low_rank)[observed].abs().median().item() / GAUSSIAN_MEDIAN
    error = _ACCURACY * low_rank.norm().item()
    scale = max(noise, error / math.sqrt(values.numel()), torch.finfo(values.dtype).eps)
    ranks = tuple(rank_within(components(low_rank, axis)[0], error) for axis in range(values.ndim))
    scales = values.new_tensor(scale * unit).expand_as(values)
    return TensorFit(low_rank * unit, scales, status, noise * unit, ranks)


def _transformed(values: Tensor) -> Tensor:
    """A batch of the slices. Those left out are the conjugates of these."""
    if values.ndim == 2:
        return values
    return torch.fft.rfftn(values, dim=tuple(range(2, values.ndim))).movedim((0, 1), (-2, -1))


def _shrunk(values: Tensor, threshold: float) -> Tensor:
    """The proximal map of the norm: each singular value of each slice, less `threshold`."""
    left, sizes, right = torch.linalg.svd(_transformed(values), full_matrices=False)
    slices = (left * (sizes - threshold).clamp_min(0)[..., None, :]) @ right
    if values.ndim == 2:
        return slices
    return torch.fft.irfftn(slices.movedim((-2, -1), (0, 1)), values.shape[2:])
