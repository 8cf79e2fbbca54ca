"""From what callers pass to a table of numbers with its times."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from lrpca.core.data.inputs import float_type, read_array, refuse_infinities
from lrpca.core.data.kinds import Kind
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
    names: list[Any]
    kind: Kind

    @staticmethod
    def of(data: Any) -> "Rows":
        array = read_array(data)
        shape, labels = tuple(array.values.shape), array.kind.labels
        if len(shape) not in (1, 2) or 0 in shape[1:]:
            raise ValueError(
                f"expected one series, or a table with time down its rows; got shape {shape}"
            )
        if array.values.is_complex():
            raise TypeError(
                "a series must be real; pass its magnitude, or its two parts as columns"
            )
        require_room(array.values.numel())
        table = array.with_gaps(torch.device("cpu"), torch.float64).detach()
        refuse_infinities(table)
        values = np.array((table if len(shape) == 2 else table[:, None]).numpy(), order="C")
        kind = replace(array.kind, axes=shape, dtype=float_type(array.values))
        if labels is None:
            return Rows(values, None, list(range(values.shape[1])), kind)
        from lrpca.io.tables.dates import read_times

        return Rows(values, read_times(labels[0]), list(labels[1]), kind)

    @property
    def index(self) -> Any:
        """That of a pandas input, or None."""
        return self.kind.labels and self.kind.labels[0]

    @property
    def flat(self) -> bool:
        """Whether the input had one axis."""
        return self.kind.axes == (len(self.values),)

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


def require_room(cells: int) -> None:
    remedy = "take fewer columns or a shorter time, or average it over longer steps"
    require_memory(cells * _BYTES_A_CELL, torch.device("cpu"), "this series", remedy)
