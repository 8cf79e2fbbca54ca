"""Small jobs on factors that every layer repeats. In torch they cost more than the pass itself."""

import numpy as np
import torch
from torch import Tensor

from lrpca.kernels.jit import compiled

Array = np.ndarray
_LOOSE = {"reassoc", "contract"}
_MOST_WORK = 1 << 20


def is_plain(*tensors: Tensor) -> bool:
    """Whether these are CPU tensors that autograd does not follow."""
    followed = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    return not followed and all(tensor.is_cpu for tensor in tensors)


def _array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.numpy(force=True))


@compiled(fastmath=_LOOSE)
def _gram(columns: Array) -> Array:
    out = np.empty((len(columns), len(columns)))
    for a in range(len(columns)):
        for b in range(a + 1):
            total = 0.0
            for i in range(columns.shape[1]):
                total += np.float64(columns[a, i]) * columns[b, i]
            out[a, b] = out[b, a] = total
    return out


def gram(factor: Tensor) -> Array:
    """`factor.T @ factor` in float64, on the host and outside autograd."""
    if factor.is_cpu and factor.numel() * factor.shape[1] <= _MOST_WORK:
        return _gram(np.ascontiguousarray(factor.numpy(force=True).T))
    wide = factor.detach().double()
    return (wide.T @ wide).numpy(force=True)


@compiled(fastmath=_LOOSE)
def _products_at(left: Array, right: Array, rows: Array, cols: Array, out: Array) -> None:
    for at in range(len(out)):
        i, j, total = rows[at], cols[at], out.dtype.type(0)
        for k in range(left.shape[1]):
            total += left[i, k] * right[j, k]
        out[at] = total


def products_at(left: Tensor, right: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    """Entries of `left @ right.T`, for plain tensors. The positions are not checked."""
    out = left.new_empty(len(rows))
    _products_at(_array(left), _array(right), _array(rows), _array(cols), out.numpy())
    return out
