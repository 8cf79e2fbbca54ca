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
from torch._C import _are_functorch_transforms_active, _is_tracing, _len_torch_dispatch_stack
from torch.autograd import forward_ad
from torch.compiler import is_compiling

from lrpca.kernels.cpu.outputs import SPAN
from lrpca.kernels.cuda import trial
from lrpca.kernels.spec import Matrix, Pair

_FUSED_DTYPES = {
    (torch.uint8, torch.float32),
    (torch.float32, torch.float32),
    (torch.float64, torch.float64),
}
# The Triton kernel counts lines in 32 bits.
_MOST_TRITON_LINES = 1 << 30
# Past this rank the arithmetic outweighs the calls, and BLAS does it better.
_MOST_RANK = 16
_PLAIN_TYPES = (Tensor, torch.nn.Parameter)


def is_plain(*tensors: Tensor) -> bool:
    """Whether they have memory of their own, and nothing traces or transforms torch's operations.

    Only then may a kernel, or the host, read them behind torch's back.
    """
    # Dynamo knows the answer to this one, and so never meets the calls that it cannot trace.
    if is_compiling():
        return False
    if _are_functorch_transforms_active() or _len_torch_dispatch_stack() or _is_tracing():
        return False
    for tensor in tensors:
        if type(tensor) not in _PLAIN_TYPES or tensor.is_meta:
            return False
    return forward_ad._current_level < 0


def backend_for(matrix: Matrix) -> str:
    """The backend that sweeps `matrix`: "numba", "triton" or "torch"."""
    values = matrix.values
    if not is_plain(values) or values.ndim > 2:
        return "torch"
    fused = (values.dtype, matrix.gain.rows.dtype) in _FUSED_DTYPES
    if not (fused and (matrix.is_by_rows() or matrix.is_by_columns())):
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
