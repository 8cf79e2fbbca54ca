"""The one place that decides which backend serves which tensors.

| operation | compiled for the CPU | Triton |
|---|---|---|
| the pass over a dense matrix | `backend_for` | `backend_for` |
| the pass over a list of entries | `backend_for_entries` | never |
| on samples, or on a number for each line | `is_cpu_no_grad`, `is_cpu_sample` | never |
| on factors | that, and `is_cpu_thin` | never |
| the arrays of a result | `is_cpu_product`, `is_cpu_output` | never |
| summaries that have no gradient | `is_cpu` | never |

Each of them asks `is_plain` first. Whatever is left goes to `reference`.
"""

import torch
from torch import Tensor

from lrpca.kernels.cpu.outputs import SPAN
from lrpca.kernels.cuda import trial
from lrpca.kernels.plain import is_plain
from lrpca.kernels.spec import Matrix, Pair

_FUSED_DTYPES = {
    (torch.uint8, torch.float32),
    (torch.float32, torch.float32),
    (torch.float64, torch.float64),
}
# The Triton kernel counts lines, and the matrices of a batch, in 32 bits.
_MOST_TRITON_LINES = 1 << 30
# Past this rank the arithmetic outweighs the calls, and BLAS does it better.
_MOST_RANK = 16


def backend_for(matrix: Matrix) -> str:
    """The backend that sweeps `matrix`: "numba", "triton" or "torch"."""
    return backend_for_memory(matrix) if is_plain(matrix.values) else "torch"


def backend_for_memory(matrix: Matrix) -> str:
    """`backend_for` tensors that are known to have memory, as they do within an operation."""
    values = matrix.values
    fused = (values.dtype, matrix.gain.rows.dtype) in _FUSED_DTYPES
    if not (fused and values.numel() and (matrix.is_by_rows() or matrix.is_by_columns())):
        return "torch"
    if values.is_cuda and max(values.shape) <= _MOST_TRITON_LINES:
        return "triton" if trial.triton_works(values.device, values.dtype) else "torch"
    return "numba" if values.is_cpu else "torch"


def backend_for_entries(values: Tensor, *terms: Tensor | float) -> str:
    """The backend that sweeps a list of `values` with these terms: "numba" or "torch"."""
    return "numba" if is_cpu_no_grad(values, *terms) else "torch"


def is_cpu(tensor: Tensor) -> bool:
    return is_plain(tensor) and tensor.is_cpu


def is_cpu_no_grad(first: Tensor, *others: Tensor | float) -> bool:
    """Whether these are on the CPU, and autograd follows none of them."""
    return is_cpu(first) and not needs_grad(first, *others)


def is_cpu_sample(values: Tensor, terms: Pair) -> bool:
    """`is_cpu_no_grad`, and all of one dtype, since the kernels for samples promote none."""
    return is_cpu_no_grad(values, *terms) and values.dtype is terms.rows.dtype is terms.cols.dtype


def is_cpu_thin(factor: Tensor) -> bool:
    """Whether it is on the CPU and has few columns, autograd aside."""
    return is_cpu(factor) and 0 < factor.shape[-1] <= _MOST_RANK


def is_cpu_product(factors: Pair) -> bool:
    """Whether they are thin and real, with no gradient, and their product has long rows."""
    real = factors.rows.dtype is factors.cols.dtype and (factors.rows.dtype,) * 2 in _FUSED_DTYPES
    thin = is_cpu_thin(factors.rows) and factors.rows.ndim == 2 and len(factors.cols) >= SPAN
    return real and thin and is_cpu_no_grad(*factors)


def is_cpu_output(values: Tensor, mask: Tensor | None, factors: Pair) -> bool:
    """`is_cpu_product`, in the order in which both `values` and `mask` are contiguous."""
    matrix = Matrix(values, mask, factors)
    if not ((values.dtype, factors.rows.dtype) in _FUSED_DTYPES and is_cpu_no_grad(values)):
        return False
    if values.is_contiguous():
        return matrix.is_by_rows() and is_cpu_product(factors)
    return matrix.is_by_columns() and is_cpu_product(factors.swap())


def needs_grad(*values: Tensor | float) -> bool:
    return torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in values)
