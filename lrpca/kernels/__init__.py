"""The pass over the data, and the one place that picks a backend for it."""

import torch

from lrpca.kernels import autograd, reference, sweep_cpu, trial
from lrpca.kernels.plain import needs_grad
from lrpca.kernels.spec import Influence, Matrix, Pair, Sums

__all__ = ["Influence", "Matrix", "Pair", "Sums", "backend_for", "sweep"]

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
    if not (fused and (matrix.is_by_rows() or matrix.is_by_columns())):
        return "torch"
    if values.is_cuda and max(values.shape) <= _MOST_TRITON_LINES:
        return "triton" if trial.triton_works(values.device, values.dtype) else "torch"
    return "numba" if values.is_cpu else "torch"


def sweep(
    matrix: Matrix, factors: Pair, influence: Influence, probes: Pair, features: Pair
) -> Sums:
    """Read `matrix` once, and multiply the pulls and weights of its residual from both sides.

    The residual is `matrix - factors.rows @ factors.cols.T`. `Influence` and `Sums` say the rest.
    A factor, probe or feature may have no columns, and then costs nothing.
    """
    backend = backend_for(matrix)
    terms = (*matrix.gain, *factors, *influence.threshold, *probes, *features)
    followed = needs_grad(matrix.values, influence.softness, *terms)
    if backend == "numba" and not followed:
        return sweep_cpu.sweep(matrix, factors, influence, probes, features)
    if matrix.is_by_columns() and not matrix.is_by_rows():
        influence = influence._replace(threshold=influence.threshold.swap())
        sums = sweep(matrix.transpose(), factors.swap(), influence, probes.swap(), features.swap())
        return Sums(sums.pull.swap(), sums.weight.swap())
    if followed:
        # Its forward pass comes back here with gradients off.
        fused = backend == "numba"
        return autograd.sweep(sweep, fused, matrix, factors, influence, probes, features)
    if backend == "torch":
        return reference.sweep(matrix, factors, influence, probes, features)
    from lrpca.kernels import triton_gpu  # Triton is optional.

    return triton_gpu.sweep(matrix, factors, influence, probes, features)
