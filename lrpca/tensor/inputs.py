"""What a tensor must be, beyond an array."""

import math
import sys
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lrpca.core.data.inputs import is_a, is_sparse, read_array, refuse_infinities
from lrpca.core.data.kinds import Kind
from lrpca.core.memory import require_memory

# Arrays of the input's size that a fit and its first results need, with the input itself.
_COPIES = 8
# With fewer cells, there is no telling an outlier from the pattern.
_FEWEST_CELLS = 64


def read_tensor(data: Any, mask: Any, device: str | torch.device | None) -> tuple[Tensor, Kind]:
    """In float32 or float64 on the device, with NaN at its gaps, and a copy only if need be."""
    kind = Kind(data.device if isinstance(data, Tensor) else None)
    device = kind.device_for(device)
    if hasattr(data, "shape") and hasattr(data, "dtype") and not is_sparse(data):
        require_room(data.shape, data.dtype.itemsize, device)  # Before a lazy array is computed.
    if is_a(data, "xarray", "DataArray"):
        kind = Kind(chunks=data.chunks, labelled=data)
        mask = _by_names(mask, data) if is_a(mask, "xarray", "DataArray") else mask
    elif is_a(data, "dask.array", "Array"):
        kind = Kind(chunks=data.chunks)
    array = read_array(data)
    _check_shape(shape := tuple(array.values.shape))
    if array.values.is_complex():
        raise TypeError("a tensor must be real; stack its real and imaginary parts as a new axis")
    values = array.masked(mask, len(shape)).with_gaps(device).detach().contiguous()
    refuse_infinities(values)
    if (count := int((values == values).sum())) < _FEWEST_CELLS:
        raise ValueError(
            f"the tensor has {count} observed cells, too few to tell outliers from the pattern; "
            f"give at least {_FEWEST_CELLS}"
        )
    return values, replace(kind, axes=shape)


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
