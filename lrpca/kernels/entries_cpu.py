"""The two loops of a pass over a list of entries, in Numba: a gather and a scatter."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lrpca.kernels.jit import compiled
from lrpca.kernels.spec import Pair
from lrpca.kernels.threads import run_parts

Array = NDArray[Any]
Sides = tuple[Array, ...]

_MIN_ENTRIES_PER_THREAD = 1 << 15


@compiled(fastmath={"reassoc", "contract"})
def _gather(
    rows: Array, cols: Array, values: Array, gain: Sides, factors: Sides, out: Array
) -> None:
    left, right = factors
    for entry in range(len(out)):
        i, j = np.uintp(rows[entry]), np.uintp(cols[entry])
        product = out.dtype.type(0)
        for k in range(left.shape[1]):
            product += left[i, k] * right[j, k]
        out[entry] = _scaled(values[entry], gain[0][i], gain[1][j]) - product


@compiled(fastmath=False)
def _scaled(value: float, row_gain: float, col_gain: float) -> float:
    """In this order only: for extreme units, the product of the gains is out of range."""
    return value * row_gain * col_gain


@compiled(fastmath={"contract"})
def _scatter(amounts: Array, sources: Array, terms: Array, targets: Array, totals: Array) -> None:
    for entry in range(len(amounts)):
        amount, source, target = amounts[entry], np.uintp(sources[entry]), np.uintp(targets[entry])
        for k in range(terms.shape[1]):
            totals[target, k] += amount * terms[source, k]


def residuals(rows: Tensor, cols: Tensor, values: Tensor, gain: Pair, factors: Pair) -> Tensor:
    out = values.new_empty(len(values))
    parts = max(1, min(torch.get_num_threads(), len(values) // _MIN_ENTRIES_PER_THREAD))
    gains, sides = (tuple(_array(side) for side in pair) for pair in (gain, factors))
    i, j, stored, into = (np.array_split(_array(x), parts) for x in (rows, cols, values, out))
    run_parts(lambda k: _gather(i[k], j[k], stored[k], gains, sides, into[k]), parts)
    return out


def spread(
    amounts: Tensor, sources: Tensor, terms: Tensor, targets: Tensor, totals: Tensor
) -> None:
    """Add `amounts[k] * terms[sources[k]]` to row `targets[k]` of one of the copies in `totals`."""
    if terms.shape[1] == 0:
        return
    table, copies = _array(terms), totals.numpy()
    sizes, read, written = (
        np.array_split(_array(x), len(copies)) for x in (amounts, sources, targets)
    )
    run_parts(lambda k: _scatter(sizes[k], read[k], table, written[k], copies[k]), len(copies))


def _array(tensor: Tensor) -> Array:
    return np.ascontiguousarray(tensor.detach().numpy())
