"""The passes over the data, and the one place that picks a backend for them."""

import numpy as np
import torch
from torch import Tensor

from lrpca.kernels import autograd, reference, trial
from lrpca.kernels.spec import Influence, Matrix, Pair, Sums

__all__ = ["Influence", "Matrix", "Pair", "Sums", "backend_for", "sort_rows", "sweep"]

_FUSED_DTYPES = {
    (torch.uint8, torch.float32),
    (torch.float32, torch.float32),
    (torch.float64, torch.float64),
}
# The Triton kernel counts lines in 32 bits.
_MOST_TRITON_LINES = 1 << 30


def backend_for(matrix: Matrix) -> str:
    """The backend that sweeps `matrix`: "numba", "triton" or "torch"."""
    values = matrix.values
    fused = (values.dtype, matrix.gain.rows.dtype) in _FUSED_DTYPES
    if not (fused and (_row_major(matrix) or _row_major(matrix.transpose()))):
        return "torch"
    if values.device.type == "cuda" and max(values.shape) <= _MOST_TRITON_LINES:
        return "triton" if trial.triton_works(values.device, values.dtype) else "torch"
    return "numba" if values.device.type == "cpu" else "torch"


def sweep(
    matrix: Matrix, factors: Pair, influence: Influence, probes: Pair, features: Pair
) -> Sums:
    """Read `matrix` once, and multiply the pulls and weights of its residual from both sides.

    The residual is `matrix - factors.rows @ factors.cols.T`. `Influence` and `Sums` say the rest.
    A factor, probe or feature may have no columns, and then costs nothing.
    """
    if not _row_major(matrix) and _row_major(matrix.transpose()):
        influence = influence._replace(threshold=influence.threshold.swap())
        sums = sweep(matrix.transpose(), factors.swap(), influence, probes.swap(), features.swap())
        return Sums(sums.pull.swap(), sums.weight.swap())
    pairs = (matrix.gain, factors, influence.threshold, probes, features)
    inputs = (matrix.values, influence.softness, *(side for pair in pairs for side in pair))
    backend = backend_for(matrix)
    if any(_needs_grad(x) for x in inputs):
        # Its forward pass comes back here with gradients off.
        fused = backend == "numba"
        return autograd.sweep(sweep, fused, matrix, factors, influence, probes, features)
    if backend == "torch":
        return reference.sweep(matrix, factors, influence, probes, features)
    if backend == "triton":
        from lrpca.kernels import triton_gpu  # Triton is optional.

        return triton_gpu.sweep(matrix, factors, influence, probes, features)
    from lrpca.kernels import numba_cpu  # Other devices need not wait for Numba to load.

    return numba_cpu.sweep(matrix, factors, influence, probes, features)


def sort_rows(values: Tensor) -> Tensor:
    """Each row in ascending order, NaN last. NumPy's vectorised sort is much the faster."""
    if values.device.type != "cpu":
        return values.sort().values
    if _needs_grad(values):
        return values.gather(-1, torch.from_numpy(np.argsort(values.detach().numpy())))
    return torch.from_numpy(np.sort(values.detach().numpy()))


def _row_major(matrix: Matrix) -> bool:
    return matrix.values.is_contiguous() and (matrix.mask is None or matrix.mask.is_contiguous())


def _needs_grad(value: Tensor | float) -> bool:
    return isinstance(value, Tensor) and value.requires_grad and torch.is_grad_enabled()
