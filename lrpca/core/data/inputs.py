"""From what callers pass to observations."""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.embedding import Embedding
from lrpca.core.data.entries import EntryObservations
from lrpca.core.data.kinds import Kind, SparseKind
from lrpca.core.data.observations import Observations
from lrpca.core.data.offload import Place
from lrpca.core.devices import computable, require_device
from lrpca.core.memory import require_memory

_EMBEDDING_COPIES = 6

Placing = Callable[[Tensor, torch.device], Place]


@dataclass(frozen=True)
class Input:
    kind: Kind
    matrix: Callable[[int], Observations]
    """Checks and wraps the matrix at this place in the batch, or the only one."""
    device: torch.device
    """Where to compute."""
    values: Tensor | None = None
    """Those of a batch, as they came."""
    observed: Tensor | None = None

    @property
    def batched(self) -> bool:
        return self.values is not None

    def with_gaps(self, part: slice, device: torch.device) -> Tensor:
        """Some matrices of a real batch, as floats with NaN where missing."""
        assert self.values is not None
        values = self.values[part].to(device, _float_type(self.values))
        if self.observed is None:
            return values
        return values.where(self.observed[part].to(device), torch.nan)


def read_input(
    data: Any, mask: Any, device: str | torch.device | None, placing: Placing | None = None
) -> Input:
    """Check the caller's matrix or batch, and wrap it; without a copy where the kernels allow.

    With no `placing`, all the work is done on `device`.
    """
    if is_sparse(data):
        return _read_entries(data, mask, device)
    data = _computed(data)
    kind = Kind(data.device) if isinstance(data, Tensor) else Kind()
    if _is_frame(data):
        kind, data = Kind(labels=(data.index, data.columns)), _frame_values(data)
    hidden = None
    if isinstance(data, list | tuple) and any(map(np.ma.isMaskedArray, data)):
        data = np.ma.stack(data)
    if isinstance(data, np.ma.MaskedArray):
        hidden, data = np.ma.getmaskarray(data), data.data
    values = computable(as_tensor(data))
    if values.ndim not in (2, 3) or 0 in values.shape:
        raise ValueError(
            "expected a matrix, or a batch of matrices, with at least one row and one column; "
            f"got shape {tuple(values.shape)}"
        )
    target = values.device if device is None else require_device(device)
    observed = None if mask is None else _read_mask(mask, values)
    if hidden is not None:
        shown = ~as_tensor(hidden).to(values.device)
        observed = shown if observed is None else observed & shown
    batched = values.ndim == 3
    observed = None if observed is None else observed.expand(values.shape)

    def matrix(index: int) -> Observations:
        one, seen = values, observed
        if batched:
            one, seen = one[index], None if seen is None else seen[index]
        place = Place.DEVICE if placing is None or one.is_complex() else placing(one, target)
        one = _converted(one, target if place is Place.DEVICE else torch.device("cpu"))
        seen = None if seen is None else seen.to(one.device)
        return _wrap(one, seen, target if place is Place.PASSES_ON_DEVICE else None)

    return Input(kind, matrix, target, values if batched else None, observed)


def is_sparse(data: Any) -> bool:
    if isinstance(data, Tensor):
        return data.layout != torch.strided
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(data)


def as_coo(data: Any) -> Tensor:
    """A SciPy or torch sparse matrix as floats in torch's COO layout. Stored zeros stay."""
    if data.ndim != 2 or 0 in data.shape or (isinstance(data, Tensor) and data.dense_dim()):
        raise ValueError(
            "expected one sparse matrix, with at least one row and one column; "
            f"got shape {tuple(data.shape)}"
        )
    if isinstance(data, Tensor):
        return computable(data).to_sparse_coo().to(_float_type(data))
    listed = data.tocoo()
    values = as_tensor(listed.data)
    index = torch.from_numpy(np.array(listed.coords, np.int64))
    return torch.sparse_coo_tensor(
        index,
        values.to(_float_type(values)),
        data.shape,
        is_coalesced=bool((index[0] * data.shape[1] + index[1]).diff().gt(0).all()),
        check_invariants=False,
    )


def _read_entries(data: Any, mask: Any, device: str | torch.device | None) -> Input:
    if mask is not None:
        raise ValueError("a sparse matrix takes no mask: its stored entries are the observed ones")
    stored = as_coo(data)
    if max(stored.shape) > torch.iinfo(torch.int32).max:
        raise ValueError(f"shape {tuple(stored.shape)} is too large; drop the empty lines")
    listed = stored.coalesce()
    if repeats := stored._nnz() - listed._nnz():
        message = f"{repeats} entries repeat a position, and were added up as SciPy and torch do"
        warnings.warn(message, UserWarning, stacklevel=5)
    device = listed.device if device is None else require_device(device)
    index, values = listed.indices().to(device, torch.int32), listed.values().to(device)
    if values.isinf().any():
        raise ValueError("the input holds infinities; set them to NaN to mark them missing")
    if (missing := values.isnan()).any():
        index, values = index[:, ~missing], values[~missing]
    shape = (listed.shape[0], listed.shape[1])
    entries = EntryObservations(index[0].contiguous(), index[1].contiguous(), values, shape)
    home, form = (data.device, data.layout) if isinstance(data, Tensor) else (None, type(data))
    kind = SparseKind(home, form=form, shape=shape, positions=entries.positions)
    return Input(kind, lambda _: entries, device)


def _wrap(values: Tensor, mask: Tensor | None, helper: torch.device | None) -> Observations:
    """Kernels want values and mask in one contiguous layout, by rows or by columns."""
    if values.is_complex():
        return Embedding.of(values, mask)
    if not values.is_contiguous() and values.T.is_contiguous():
        mask = None if mask is None else mask.T.contiguous().T
    else:
        values, mask = values.contiguous(), None if mask is None else mask.contiguous()
    return DenseObservations(values, mask, helper=helper)


def _computed(data: Any) -> Any:
    """NumPy would read a lazy array, such as Dask's, without its mask."""
    return data.compute() if hasattr(type(data), "compute") else data


def _is_frame(data: Any) -> bool:
    return "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame)


def _frame_values(frame: Any) -> np.ndarray:
    refused = [str(name) for name, dtype in frame.dtypes.items() if dtype.kind not in "biufc"]
    if refused:
        raise TypeError(
            f"these columns are not numbers; drop or convert them: {', '.join(refused)}"
        )
    if any(dtype.kind == "c" for dtype in frame.dtypes):
        return np.asarray(frame.to_numpy(np.complex128, na_value=np.nan))
    single = all(dtype == np.float32 for dtype in frame.dtypes)
    return np.asarray(frame.to_numpy(np.float32 if single else np.float64, na_value=np.nan))


def as_tensor(data: Any) -> Tensor:
    if isinstance(data, Tensor):
        return data
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError("the rows must have the same length; fill gaps with NaN") from error
    if array.dtype.kind not in "biufc":
        raise TypeError(f"expected an array of numbers, got {type(data).__name__} of {array.dtype}")
    if array.dtype in (np.longdouble, np.clongdouble):
        array = array.astype(np.float64 if array.dtype.kind == "f" else np.complex128)
    if not array.dtype.isnative or any(s < 0 or s % array.itemsize for s in array.strides):
        array = np.array(array, array.dtype.newbyteorder("="), order="C")
    if array.flags.writeable:
        return torch.from_numpy(array)
    # It is only read, but torch would warn, and a filter against that is not safe among threads.
    interface = array.__array_interface__ | {"data": (array.ctypes.data, False)}
    return torch.from_numpy(np.asarray(SimpleNamespace(__array_interface__=interface, kept=array)))


def _converted(values: Tensor, device: torch.device) -> Tensor:
    """On the device, in a dtype that the passes read."""
    copies = 1
    if values.is_complex():
        dtype, copies = torch.promote_types(values.dtype, torch.complex64), _EMBEDDING_COPIES
    else:
        dtype = torch.uint8 if values.dtype == torch.uint8 else _float_type(values)
    in_order = values.is_contiguous() or values.mT.is_contiguous()
    if copies > 1 or not (in_order and dtype == values.dtype and device == values.device):
        remedy = "pass fewer rows, or a contiguous float32 array or memory map on the CPU"
        size = copies * values.numel() * dtype.itemsize
        require_memory(size, device, "copying the input", remedy)
    return values.to(device, dtype)


def _float_type(values: Tensor) -> torch.dtype:
    if values.is_complex():
        raise TypeError("a complex matrix must be dense; put NaN where entries are missing")
    single = values.dtype == torch.float32 or values.dtype.itemsize <= 2
    return torch.float32 if single else torch.float64


def _read_mask(mask: Any, values: Tensor) -> Tensor:
    if is_sparse(mask):
        raise TypeError("the mask must be dense; or pass the observed entries as a sparse matrix")
    observed, (m, n) = as_tensor(_computed(mask)).to(values.device), values.shape[-2:]
    if observed.shape == (m,) and m == n > 1:
        raise ValueError(
            f"a mask of {m} values could be for the rows or the columns of a square matrix; "
            "pass mask[:, None] for the rows, or mask[None, :] for the columns"
        )
    if observed.shape in ((m,), (n,)):
        observed = observed[:, None] if len(observed) == m else observed[None]
    sides = zip(observed.shape[::-1], values.shape[::-1], strict=False)
    if not (2 <= observed.ndim <= values.ndim and all(k in (1, whole) for k, whole in sides)):
        raise ValueError(
            f"the mask has shape {tuple(observed.shape)} but the data has {tuple(values.shape)}; "
            "give a value for each cell, each row or each column"
        )
    if observed.dtype != torch.bool and not ((observed == 0) | (observed == 1)).all():
        raise ValueError("the mask must be True (or 1) where observed and False (or 0) elsewhere")
    return observed.bool()
