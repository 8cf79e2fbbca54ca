"""The rows that one process holds, which are never all in working memory at once."""

import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from lrpca.core.data.inputs import as_tensor, float_type, refuse_infinities
from lrpca.core.data.kinds import Kind

# On the CPU a block should stay in cache; elsewhere it should be worth its transfer.
_CPU_BLOCK_ENTRIES = 1 << 20
_DEVICE_BLOCK_ENTRIES = 1 << 25
# Outliers are scored against the noise in their own block, which takes this many rows to measure.
_LEAST_ROWS = 256


class Shard:
    """Rows of any real dtype and layout, read as contiguous floats with NaN for what is missing."""

    def __init__(
        self, values: Tensor | np.ndarray, mask: Tensor | None, device: str | torch.device | None
    ) -> None:
        self.values, self.mask = values, mask
        self.shape = (values.shape[0], values.shape[1])
        first = as_tensor(values[:1, :1])
        self.dtype, self.device = float_type(first), Kind(first.device).device_for(device)

    def blocks(self) -> Iterator[slice]:
        m, n = self.shape
        entries = _CPU_BLOCK_ENTRIES if self.device.type == "cpu" else _DEVICE_BLOCK_ENTRIES
        count = math.ceil(m / max(_LEAST_ROWS, entries // n))
        return (slice(*ends) for ends in pairwise(m * k // count for k in range(count + 1)))

    def read(self, rows: slice | np.ndarray) -> Tensor:
        block = as_tensor(self.values[rows]).to(self.device).to(self.dtype)
        if self.mask is not None:
            block = block.where(self.mask[rows].to(self.device), torch.nan)
        return block.contiguous()


def count_observed(block: Tensor) -> Tensor:
    """How many entries of each row are observed."""
    if block.sum().isfinite():
        return block.new_full((len(block),), block.shape[1])
    refuse_infinities(block)
    return (block == block).sum(1).to(block)
