"""From tensors back to the kind of array that the caller passed."""

import sys
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lrpca.core.devices import sent_to
from lrpca.kernels import Pair


@dataclass(frozen=True)
class Kind:
    """The caller's kind of array: a tensor on `device`, a DataFrame with `labels`, or NumPy."""

    device: torch.device | None = None
    labels: tuple[Any, Any] | None = None

    def array(self, tensor: Tensor) -> Any:
        if self.device is None:
            return tensor.detach().cpu().numpy()
        return sent_to(self.device, tensor)

    def matrix(self, tensor: Tensor) -> Any:
        """For a tensor of the input's shape."""
        if self.labels is None:
            return self.array(tensor)
        return sys.modules["pandas"].DataFrame(self.array(tensor), *self.labels)

    def entries(self, tensor: Tensor, keep_zeros: bool = False) -> Any:
        """For a tensor with a value for each entry that the input stores."""
        return self.matrix(tensor)


@dataclass(frozen=True, kw_only=True)
class SparseKind(Kind):
    """A SciPy sparse class, or a torch sparse layout, whose observed entries are at `positions`."""

    form: type | torch.layout
    shape: tuple[int, int]
    positions: Pair

    def entries(self, tensor: Tensor, keep_zeros: bool = False) -> Any:
        stored = slice(None) if keep_zeros else tensor != 0
        values, index = tensor[stored], torch.stack([side[stored] for side in self.positions])
        if isinstance(self.form, type):
            coo = sys.modules["scipy.sparse"].coo_array
            return self.form(coo((self.array(values), tuple(self.array(index))), self.shape))
        listed = torch.sparse_coo_tensor(
            index, values, self.shape, is_coalesced=True, check_invariants=False
        )
        blocked = self.form in (torch.sparse_bsr, torch.sparse_bsc)
        return self.array(listed).to_sparse(layout=self.form, blocksize=(1, 1) if blocked else None)
