"""From tensors back to the kind of array that the caller passed."""

import sys
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lrpca.core.devices import has_float64, require_device, sent_to
from lrpca.kernels import Pair


@dataclass(frozen=True)
class Kind:
    """The caller's kind of array. With nothing set, it is a NumPy matrix."""

    device: torch.device | None = None
    """That of a tensor."""
    labels: tuple[Any, Any] | None = None
    """The index and the columns of a DataFrame; or of a Series, whose name is its one column."""
    axes: tuple[int, ...] | None = None
    """The shape of an input that is held as a matrix of its first axis against the others."""
    dtype: torch.dtype | None = None
    """The input's, if the work was done in a wider one."""
    chunks: Any = None
    """Those of a Dask array."""
    labelled: Any = None
    """An xarray, with its names, coordinates and attributes."""

    def device_for(self, asked: str | torch.device | None) -> torch.device:
        """Where to compute: by default where the input is, if that device can serve."""
        if asked is not None:
            return require_device(asked)
        return self.device if self.device and has_float64(self.device) else torch.device("cpu")

    def array(self, tensor: Tensor) -> Any:
        """For a tensor of any shape."""
        if self.dtype and tensor.is_floating_point():
            largest = torch.finfo(self.dtype).max
            tensor = tensor.clamp(-largest, largest).to(self.dtype)
        return tensor.numpy(force=True) if self.device is None else sent_to(self.device, tensor)

    def matrix(self, tensor: Tensor, in_units: bool = True) -> Any:
        """For a value at each cell. Attributes, such as units, stay only on what is `in_units`."""
        array = self.array(tensor if self.axes is None else tensor.reshape(self.axes))
        if self.labels is not None:
            pandas, (index, columns) = sys.modules["pandas"], self.labels
            if array.ndim == 1:
                return pandas.Series(array, index, name=columns[0])
            return pandas.DataFrame(array, index, columns)
        if self.chunks is not None:
            array = sys.modules["dask.array"].from_array(array, self.chunks, name=False)
        if (like := self.labelled) is None:
            return array
        attributes = dict(like.attrs) if in_units else None
        return sys.modules["xarray"].DataArray(array, like.coords, like.dims, like.name, attributes)

    def entries(self, tensor: Tensor, keep_zeros: bool = False, in_units: bool = True) -> Any:
        """For a value at each entry that the input stores."""
        return self.matrix(tensor, in_units)


@dataclass(frozen=True, kw_only=True)
class SparseKind(Kind):
    """A SciPy sparse class, or a torch sparse layout, whose observed entries are at `positions`."""

    form: type | torch.layout
    shape: tuple[int, int]
    positions: Pair

    def entries(self, tensor: Tensor, keep_zeros: bool = False, in_units: bool = True) -> Any:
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
