"""From what callers pass to one tensor with NaN at its gaps, and back to their kind of array."""

import math
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrpca.core.data.inputs import _computed, _float_type, as_tensor, is_sparse
from lrpca.core.devices import computable, has_float64, require_device, sent_to
from lrpca.core.memory import require_memory

# Arrays of the input's size that a fit and its first results need, with the input itself.
_COPIES = 8
# With fewer cells, there is no telling an outlier from the pattern.
_FEWEST_CELLS = 64


@dataclass(frozen=True)
class TensorKind:
    """The caller's kind of array: NumPy, torch on a `device`, or Dask with `chunks`."""

    device: torch.device | None = None
    chunks: Any = None
    labelled: Any = None
    """An xarray around one of those, with its names, coordinates and attributes."""

    @staticmethod
    def of(data: Any) -> "TensorKind":
        if _is_a(data, "xarray", "DataArray"):
            return TensorKind(chunks=data.chunks, labelled=data)
        if _is_a(data, "dask.array", "Array"):
            return TensorKind(chunks=data.chunks)
        return TensorKind(data.device if isinstance(data, Tensor) else None)

    def array(self, tensor: Tensor, in_units: bool = True) -> Any:
        """Attributes, such as units, are kept only for a part that is `in_units`."""
        if self.device is not None:
            return sent_to(self.device, tensor)
        array = tensor.numpy(force=True)
        if self.chunks is not None:
            array = sys.modules["dask.array"].from_array(array, self.chunks, name=False)
        if (like := self.labelled) is None:
            return array
        attributes = dict(like.attrs) if in_units else None
        return sys.modules["xarray"].DataArray(array, like.coords, like.dims, like.name, attributes)


def read_tensor(data: Any, mask: Any, device: str | torch.device | None) -> Tensor:
    """In float32 or float64, on the device. It shares the input's memory where it can."""
    if is_sparse(data) or _is_a(data, "xarray", "Dataset"):
        raise TypeError("expected one dense array, with NaN at its gaps; convert it or pick one")
    if device is None:
        device = data.device if isinstance(data, Tensor) and has_float64(data.device) else "cpu"
    device = require_device(device)
    if hasattr(data, "shape") and hasattr(data, "dtype"):
        require_room(data.shape, data.dtype.itemsize, device)  # Before a lazy array is computed.
    if _is_a(data, "xarray", "DataArray"):
        mask = _by_names(mask, data) if _is_a(mask, "xarray", "DataArray") else mask
        data = data.data
    data = _computed(data)
    values = computable(as_tensor(data.data if np.ma.isMaskedArray(data) else data)).detach()
    _check_shape(tuple(values.shape))
    if values.is_complex():
        raise TypeError("a tensor must be real; stack its real and imaginary parts as a new axis")
    values = values.to(device, _float_type(values)).contiguous()
    if np.ma.is_masked(data):
        values = values.masked_fill(as_tensor(data.mask).to(device), torch.nan)
    if mask is not None:
        values = values.where(_read_mask(mask, values), torch.nan)
    if values.isinf().any():
        raise ValueError("the input holds infinities; set them to NaN to mark them missing")
    if (count := int((values == values).sum())) < _FEWEST_CELLS:
        raise ValueError(
            f"the tensor has {count} observed cells, too few to tell outliers from the pattern; "
            f"give at least {_FEWEST_CELLS}"
        )
    return values


def require_room(shape: tuple[int, ...], itemsize: int, device: torch.device) -> None:
    """Raise MemoryError for a tensor that is too large. `itemsize` is that of its stored cells."""
    size = _COPIES * math.prod(shape) * (8 if itemsize > 4 else 4)
    what = f"a tensor of {' × '.join(map(str, shape))}"
    require_memory(size, device, what, "cut it along its longest axis, and run each part")


def _check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) < 3:
        raise ValueError(
            f"a tensor has three or more axes, got shape {shape}; use lrpca.decompose for a "
            "matrix, or Y[..., None] for a grey picture"
        )
    if sum(length > 1 for length in shape) < 2:
        raise ValueError(
            f"shape {shape} is a single line, with nothing beside it to compare; "
            "use lrpca.decompose_series for a series"
        )


def _by_names(mask: Any, data: Any) -> Any:
    xarray = sys.modules["xarray"]
    if not set(mask.dims) <= set(data.dims):
        raise ValueError(f"the mask has the dimensions {mask.dims} but the data has {data.dims}")
    xarray.align(mask, data, join="exact", copy=False)  # Raises if their coordinates differ.
    return mask.broadcast_like(data).transpose(*data.dims).data


def _read_mask(mask: Any, values: Tensor) -> Tensor:
    observed = computable(as_tensor(_computed(mask))).to(values.device)
    sides = zip(observed.shape, values.shape, strict=False)
    if observed.ndim != values.ndim or not all(side in (1, whole) for side, whole in sides):
        raise ValueError(
            f"the mask has shape {tuple(observed.shape)} but the data has {tuple(values.shape)}; "
            "give it every axis, with the length 1 where it repeats, as in mask[:, :, None]"
        )
    if observed.dtype != torch.bool and not ((observed == 0) | (observed == 1)).all():
        raise ValueError("the mask must be True (or 1) where observed and False (or 0) elsewhere")
    return observed.bool()


def _is_a(data: Any, module: str, name: str) -> bool:
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name))
