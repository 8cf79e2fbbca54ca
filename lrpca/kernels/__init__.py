"""The passes over the data, and the one place that picks a backend for them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lrpca.kernels import (
    autograd,
    factors_cpu,
    peak,
    peak_cpu,
    reference,
    samples_cpu,
    sweep_cpu,
    trial,
)
from lrpca.kernels.figures import Figure
from lrpca.kernels.quantiles import filled_in, row_quantiles, sort_rows
from lrpca.kernels.spec import Influence, Matrix, Pair, Sums

__all__ = [
    "Influence",
    "Matrix",
    "Pair",
    "Sums",
    "backend_for",
    "gather_columns",
    "is_plain",
    "is_thin",
    "measure_peak",
    "residuals_at",
    "row_quantiles",
    "sampled_quantiles",
    "sort_rows",
    "survey",
    "sweep",
]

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
    if _row_major(matrix) or not _row_major(turned := matrix.transpose()):
        return _sweep_on(backend, matrix, factors, influence, probes, features)
    influence = Influence(influence.threshold.swap(), influence.softness, influence.shape)
    sums = _sweep_on(backend, turned, factors.swap(), influence, probes.swap(), features.swap())
    return Sums(sums.pull.swap(), sums.weight.swap())


def _sweep_on(
    backend: str, matrix: Matrix, factors: Pair, influence: Influence, probes: Pair, features: Pair
) -> Sums:
    terms = (*matrix.gain, *factors, *influence.threshold, *probes, *features)
    if _needs_grad(matrix.values, influence.softness, *terms):
        # Its forward pass comes back here with gradients off.
        fused = backend == "numba"
        return autograd.sweep(sweep, fused, matrix, factors, influence, probes, features)
    if backend == "torch":
        return reference.sweep(matrix, factors, influence, probes, features)
    if backend == "triton":
        from lrpca.kernels import triton_gpu  # Triton is optional.

        return triton_gpu.sweep(matrix, factors, influence, probes, features)
    return sweep_cpu.sweep(matrix, factors, influence, probes, features)


def gather_columns(values: Tensor, picked: Tensor) -> Tensor:
    """`values[:, picked].T`, contiguous."""
    if values.T.is_contiguous() or not is_plain(values):
        return values.T.index_select(0, picked).contiguous()
    return samples_cpu.gather(values, picked)


def residuals_at(values: Tensor, rows: Tensor, cols: Tensor, factors: Pair) -> Tensor:
    """`values` less the entries `(rows[k], cols[k])` of `factors.rows @ factors.cols.T`."""
    if is_plain(values, *factors) and values.dtype is factors.rows.dtype is factors.cols.dtype:
        return samples_cpu.residuals(values, rows, cols, factors)
    return values - reference.product_at(factors, rows, cols)


def sampled_quantiles(
    stored: Tensor,
    picked: Tensor,
    gain: Pair,
    factors: Pair,
    levels: Sequence[Tensor | float],
    nonzero: bool,
) -> Tensor:
    """`row_quantiles` of the residual at the `picked` columns, which `stored` has as rows."""
    if not is_plain(stored, *gain, *factors):
        lines = reference.sampled_residuals(stored, picked, gain, factors)
        return row_quantiles(lines, levels, nonzero)
    found, gaps = samples_cpu.line_quantiles(stored, picked, gain, factors, levels, nonzero)
    return filled_in(found) if gaps else found


def measure_peak(residuals: Tensor, discount: float) -> tuple[float, ...]:
    """`peak.measure`, on the host."""
    return peak_cpu.measure(residuals.cpu(), discount)


@torch.no_grad()
def survey(
    residuals: Tensor, rows: Tensor, cols: Tensor, quantiles: Pair, floor: Figure, discount: float
) -> peak.Survey:
    backend = peak_cpu if residuals.is_cpu else peak
    return backend.survey(residuals, rows, cols, quantiles, floor, discount)


def is_thin(factors: Pair) -> bool:
    """Whether the kernels of `factors_cpu` take these, autograd aside."""
    return factors.rows.is_cpu and 0 < factors.rows.shape[1] <= factors_cpu.MOST_RANK


def _row_major(matrix: Matrix) -> bool:
    return matrix.values.is_contiguous() and (matrix.mask is None or matrix.mask.is_contiguous())


def is_plain(first: Tensor, *others: Tensor | float) -> bool:
    """Whether these are on the CPU, and autograd follows none of them."""
    return first.is_cpu and not _needs_grad(first, *others)


def _needs_grad(*values: Tensor | float) -> bool:
    return torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in values)
