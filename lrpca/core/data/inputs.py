"""From what callers pass to tensors. Every task reads its input with `read_array`.

`read_input` goes on from there to the observations of a matrix, or of a batch.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, NamedTuple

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


class Array(NamedTuple):
    """A dense input of any shape. It shares the caller's memory where it can."""

    values: Tensor
    observed: Tensor | None
    """False where a mask hides a cell. NaN is missing too."""
    kind: Kind

    def masked(self, mask: Any, fewest_axes: int) -> "Array":
        """Without the cells where `mask` is False. It broadcasts, and has at least so many axes."""
        if mask is None:
            return self
        observed = _read_mask(mask, self.values, fewest_axes).expand(self.values.shape)
        return self._replace(
            observed=observed if self.observed is None else observed & self.observed
        )

    def with_gaps(self, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
        """As real floats, with NaN where missing."""
        values = self.values.to(device, dtype or float_type(self.values))
        return (
            values if self.observed is None else values.where(self.observed.to(device), torch.nan)
        )


def read_array(data: Any) -> Array:
    """NumPy's arrays and masked arrays, tensors, lists, pandas' and xarray's labels, and Dask's."""
    if is_sparse(data) or is_a(data, "xarray", "Dataset"):
        raise TypeError("expected one dense array, with NaN at its gaps; convert it or pick one")
    data = _computed(data.data if is_a(data, "xarray", "DataArray") else data)
    kind, observed = Kind(data.device if isinstance(data, Tensor) else None), None
    if is_a(data, "pandas", "DataFrame"):
        kind, data = Kind(labels=(data.index, data.columns)), _frame_values(data)
    elif is_a(data, "pandas", "Series"):
        kind, data = Kind(labels=(data.index, [data.name])), _frame_values(data.to_frame())[:, 0]
    elif isinstance(data, list | tuple) and any(map(np.ma.isMaskedArray, data)):
        data = np.ma.stack(data)
    if isinstance(data, np.ma.MaskedArray):
        observed, data = ~as_tensor(data.mask) if np.ma.is_masked(data) else None, data.data
    return Array(computable(as_tensor(data)), observed, kind)


def refuse_infinities(values: Tensor) -> None:
    if values.isinf().any():
        raise ValueError("the input holds infinities; set them to NaN to mark them missing")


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
        observed = None if self.observed is None else self.observed[part]
        return Array(self.values[part], observed, self.kind).with_gaps(device)


def read_input(
    data: Any, mask: Any, device: str | torch.device | None, placing: Placing | None = None
) -> Input:
    """Check the caller's matrix or batch, and wrap it; without a copy where the kernels allow.

    With no `placing`, all the work is done on `device`.
    """
    if is_sparse(data):
        return _read_entries(data, mask, device)
    array = read_array(data)
    if array.values.ndim not in (2, 3) or 0 in array.values.shape:
        raise ValueError(
            "expected a matrix, or a batch of matrices, with at least one row and one column; "
            f"got shape {tuple(array.values.shape)}"
        )
    target, batched = array.kind.device_for(device), array.values.ndim == 3
    values, observed, kind = array.masked(mask, fewest_axes=2)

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
        return computable(data).to_sparse_coo().to(float_type(data))
    listed = data.tocoo()
    values = as_tensor(listed.data)
    index = torch.from_numpy(np.array(listed.coords, np.int64))
    return torch.sparse_coo_tensor(
        index,
        values.to(float_type(values)),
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
    refuse_infinities(values)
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


def is_a(data: Any, module: str, name: str) -> bool:
    """`isinstance`, without importing a package that the caller has not."""
    return module in sys.modules and isinstance(data, getattr(sys.modules[module], name))


def _frame_values(frame: Any) -> np.ndarray:
    refused = [str(name) for name, dtype in frame.dtypes.items() if dtype.kind not in "biufc"]
    if refused:
        raise TypeError(
            "these columns are not numbers; drop or convert them, or make times and names the "
            f"index with set_index: {', '.join(refused)}"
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
        dtype = torch.uint8 if values.dtype == torch.uint8 else float_type(values)
    in_order = values.is_contiguous() or values.mT.is_contiguous()
    if copies > 1 or not (in_order and dtype == values.dtype and device == values.device):
        remedy = "pass fewer rows, or a contiguous float32 array or memory map on the CPU"
        size = copies * values.numel() * dtype.itemsize
        require_memory(size, device, "copying the input", remedy)
    return values.to(device, dtype)


def float_type(values: Tensor) -> torch.dtype:
    if values.is_complex():
        raise TypeError("a complex matrix must be dense; put NaN where entries are missing")
    single = values.dtype == torch.float32 or values.dtype.itemsize <= 2
    return torch.float32 if single else torch.float64


def _read_mask(mask: Any, values: Tensor, fewest_axes: int) -> Tensor:
    if is_sparse(mask):
        raise TypeError("the mask must be dense; or pass the observed entries as a sparse matrix")
    observed, (m, n) = computable(as_tensor(_computed(mask))).to(values.device), values.shape[-2:]
    if fewest_axes == 2 and observed.shape in ((m,), (n,)):
        if m == n > 1:
            raise ValueError(
                f"a mask of {m} values could be for the rows or the columns of a square matrix; "
                "pass mask[:, None] for the rows, or mask[None, :] for the columns"
            )
        observed = observed[:, None] if len(observed) == m else observed[None]
    sides = zip(observed.shape[::-1], values.shape[::-1], strict=False)
    if not (fewest_axes <= observed.ndim <= values.ndim and all(k in (1, n) for k, n in sides)):
        raise ValueError(
            f"the mask has shape {tuple(observed.shape)} but the data has {tuple(values.shape)}; "
            "give it every axis, with the length 1 where it repeats"
        )
    if observed.dtype != torch.bool and not ((observed == 0) | (observed == 1)).all():
        raise ValueError("the mask must be True (or 1) where observed and False (or 0) elsewhere")
    return observed.bool()
