"""From what callers pass to tensors, and from tensors back to the kind that they passed."""

import sys
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrpca.core.dense import DenseObservations
from lrpca.core.observations import Observations


@dataclass(frozen=True)
class Kind:
    """The caller's kind of array: a tensor on `device`, a DataFrame with `labels`, or NumPy."""

    device: torch.device | None = None
    labels: tuple[Any, Any] | None = None

    def array(self, tensor: Tensor) -> Any:
        return tensor.detach().cpu().numpy() if self.device is None else tensor.to(self.device)

    def matrix(self, tensor: Tensor) -> Any:
        """For a tensor with a value for each entry of the input."""
        if self.labels is None:
            return self.array(tensor)
        return sys.modules["pandas"].DataFrame(self.array(tensor), *self.labels)


@dataclass(frozen=True)
class Input:
    matrices: list[Observations]
    batched: bool
    kind: Kind


def read_input(data: Any, mask: Any, device: str | torch.device | None) -> Input:
    """Check the caller's matrix or batch, and wrap it; without a copy where the kernels allow."""
    kind = Kind(data.device) if isinstance(data, Tensor) else Kind()
    if _is_frame(data):
        kind, data = Kind(labels=(data.index, data.columns)), _frame_values(data)
    hidden = None
    if isinstance(data, np.ma.MaskedArray):
        hidden, data = np.ma.getmaskarray(data), data.data
    values = _supported_dtype(_as_tensor(data))
    if values.ndim not in (2, 3) or 0 in values.shape:
        raise ValueError(
            "expected a matrix, or a batch of matrices, with at least one row and one column; "
            f"got shape {tuple(values.shape)}"
        )
    values = values.to(_available(device) if device is not None else values.device)

    observed = None if mask is None else _read_mask(mask, values)
    if hidden is not None:
        shown = ~_as_tensor(hidden).to(values.device)
        observed = shown if observed is None else observed & shown
    batch = values if values.ndim == 3 else values[None]
    masks = [None] * len(batch) if observed is None else list(observed.expand(batch.shape))
    matrices = [_wrap(matrix, seen) for matrix, seen in zip(batch, masks, strict=True)]
    return Input(matrices, values.ndim == 3, kind)


def _wrap(values: Tensor, mask: Tensor | None) -> Observations:
    """Kernels want values and mask in one contiguous layout, by rows or by columns."""
    if not values.is_contiguous() and values.T.is_contiguous():
        return DenseObservations(values, None if mask is None else mask.T.contiguous().T)
    return DenseObservations(values.contiguous(), None if mask is None else mask.contiguous())


def _is_frame(data: Any) -> bool:
    return "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame)


def _frame_values(frame: Any) -> np.ndarray:
    refused = [str(name) for name, dtype in frame.dtypes.items() if dtype.kind not in "biuf"]
    if refused:
        raise TypeError(f"these columns are not real numbers; drop them: {', '.join(refused)}")
    single = all(dtype == np.float32 for dtype in frame.dtypes)
    return np.asarray(frame.to_numpy(np.float32 if single else np.float64, na_value=np.nan))


def _as_tensor(data: Any) -> Tensor:
    if isinstance(data, Tensor):
        return data
    array = np.asarray(data)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"expected an array of numbers, got {type(data).__name__} of {array.dtype}")
    if array.dtype == np.longdouble:
        array = array.astype(np.float64)
    if not array.dtype.isnative or any(s < 0 or s % array.itemsize for s in array.strides):
        array = np.array(array, array.dtype.newbyteorder("="), order="C")
    if array.flags.writeable:
        return torch.from_numpy(array)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")  # Only read.
        return torch.from_numpy(array)


def _supported_dtype(values: Tensor) -> Tensor:
    if values.is_complex():
        raise TypeError("complex input is not supported; pass the real and imaginary parts stacked")
    if values.dtype in (torch.uint8, torch.float32, torch.float64):
        return values
    return values.to(torch.float32 if values.element_size() <= 2 else torch.float64)


def _read_mask(mask: Any, values: Tensor) -> Tensor:
    observed = _as_tensor(mask).to(values.device)
    if observed.shape not in (values.shape, values.shape[-2:]):
        raise ValueError(
            f"the mask has shape {tuple(observed.shape)} but the data has {tuple(values.shape)}"
        )
    if observed.dtype != torch.bool and not ((observed == 0) | (observed == 1)).all():
        raise ValueError("the mask must be True (or 1) where observed and False (or 0) elsewhere")
    return observed.bool()


def _available(device: str | torch.device) -> torch.device:
    try:
        return torch.empty(0, device=device).device
    except (AssertionError, ImportError, RuntimeError) as error:
        raise ValueError(f"device '{device}' is not available here; use 'cpu'") from error
