"""Which tensors the CPU's small kernels take. The rest go to their twins in torch."""

import torch
from torch import Tensor

# Past this rank the arithmetic outweighs the calls, and BLAS does it better.
_MOST_RANK = 16


def is_plain(first: Tensor, *others: Tensor | float) -> bool:
    """Whether these are on the CPU, and autograd follows none of them."""
    return first.is_cpu and not needs_grad(first, *others)


def is_thin(factor: Tensor) -> bool:
    """Whether it is on the CPU and has few columns, autograd aside."""
    return factor.is_cpu and 0 < factor.shape[1] <= _MOST_RANK


def needs_grad(*values: Tensor | float) -> bool:
    return torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in values)


def by_columns(like: Tensor, width: int) -> Tensor:
    """Room for a kernel's output, as tall as `like`."""
    height = like.shape[0]
    return like.new_empty_strided((height, width), (1, height))
