"""From what callers pass to a table of numbers with its times, and back to their kind of array."""

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from lrpca.core.data.inputs import as_tensor
from lrpca.core.devices import sent_to
from lrpca.core.memory import require_memory
from lrpca.series.grid import MOST_SLOTS_A_ROW

if TYPE_CHECKING:
    from lrpca.io.tables.dates import Times

# An index of numbers shows where rows are missing, if this share of its steps are the least one.
_EVEN = 0.75
# At the peak, as measured on a million points.
_BYTES_A_CELL = 400


@dataclass(frozen=True)
class Rows:
    """The caller's series, in the caller's order."""

    values: np.ndarray
    """In float64, with a column for each series. NaN is missing."""
    times: "Times | None"
    index: Any
    """That of a pandas input."""
    names: list[Any]
    flat: bool
    """Whether the input had one axis."""
    dtype: type
    device: torch.device | None
    """That of a tensor."""

    @staticmethod
    def of(data: Any) -> "Rows":
        index, names, times = None, None, None
        pandas = sys.modules.get("pandas")
        if pandas and isinstance(data, pandas.Series | pandas.DataFrame):
            from lrpca.io.tables.dates import read_times

            index, names = data.index, [data.name] if data.ndim == 1 else list(data.columns)
            data, times = _numbers_of(data), read_times(index)
        data = data.compute() if hasattr(type(data), "compute") else data
        if isinstance(data, np.ma.MaskedArray):
            data = np.ma.filled(data.astype(np.result_type(data, np.float32)), np.nan)
        tensor = as_tensor(data)
        if tensor.ndim not in (1, 2) or 0 in tensor.shape[1:]:
            raise ValueError(
                "expected one series, or a table with time down its rows; got shape "
                f"{tuple(tensor.shape)}"
            )
        if tensor.is_complex():
            raise TypeError(
                "a series must be real; pass its magnitude, or its two parts as columns"
            )
        single = tensor.dtype == torch.float32 or tensor.dtype.itemsize <= 2
        table = tensor[:, None] if tensor.ndim == 1 else tensor
        return Rows(
            _checked(table),
            times,
            index,
            names or list(range(table.shape[1])),
            tensor.ndim == 1,
            np.float32 if single else np.float64,
            data.device if isinstance(data, torch.Tensor) else None,
        )

    def positions(self) -> np.ndarray:
        """The slots of rows that have no times."""
        if self.index is not None and self.index.dtype.kind in "iuf" and len(self.index) > 1:
            labels = self.index.to_numpy(float, na_value=np.nan)
            if (step := np.diff(labels).min()) > 0:
                slots = ((labels - labels[0]) / step).round()
                if (np.diff(slots) == 1).mean() >= _EVEN and slots[-1] < MOST_SLOTS_A_ROW * len(
                    slots
                ):
                    return slots.astype(np.int64)
        return np.arange(len(self.values))

    def like(self, cells: np.ndarray) -> Any:
        """In the input's kind of array: for a value of each cell, or of each row."""
        if cells.dtype != bool:
            cells = cells.clip(*np.finfo(self.dtype).max * np.array([-1, 1])).astype(self.dtype)
        name = self.names[0] if self.flat else None
        cells = cells.reshape(-1) if self.flat else cells
        if self.index is None:
            return cells if self.device is None else sent_to(self.device, torch.from_numpy(cells))
        pandas = sys.modules["pandas"]
        if cells.ndim == 1:
            return pandas.Series(cells, self.index, name=name)
        return pandas.DataFrame(cells, self.index, self.names)


def _numbers_of(data: Any) -> np.ndarray:
    types = data.to_frame().dtypes if data.ndim == 1 else data.dtypes
    if refused := [str(name) for name, dtype in types.items() if dtype.kind not in "biuf"]:
        raise TypeError(
            f"these columns are not real numbers: {', '.join(refused)}; make the times the index "
            "with set_index, and drop or convert the others"
        )
    single = all(dtype == np.float32 for dtype in types)
    return np.asarray(data.to_numpy(np.float32 if single else np.float64, na_value=np.nan))


def _checked(table: torch.Tensor) -> np.ndarray:
    require_room(table.numel())
    values = np.array(table.detach().cpu().double().numpy(), order="C")
    if np.isinf(values).any():
        raise ValueError("the input holds infinities; set them to NaN to mark them missing")
    return values


def require_room(cells: int) -> None:
    remedy = "take fewer columns or a shorter time, or average it over longer steps"
    require_memory(cells * _BYTES_A_CELL, torch.device("cpu"), "this series", remedy)
