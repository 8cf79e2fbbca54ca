"""How the caller's rows and columns map to the table that is judged."""

from typing import NamedTuple

import numpy as np

from lrpca.core.algebra.averages import median, typical_size
from lrpca.series.grid import TimeGrid

# In spreads. Further out a value is only known to be absurd, and running sums must survive it.
_FARTHEST = 1e6
# Of a column's size. No spread is smaller, so that roundings are never incidents.
_ROUNDING = 1e-12


class Layout(NamedTuple):
    grid: TimeGrid | None
    used: np.ndarray
    """Whether each column has enough values to be judged."""
    centre: np.ndarray
    spread: np.ndarray

    @staticmethod
    def of(table: np.ndarray, used: np.ndarray, grid: TimeGrid | None) -> "Layout":
        centre = median(table[:, used])
        spread = np.fmax(typical_size(table[:, used] - centre), _ROUNDING * abs(centre))
        return Layout(grid, used, centre, np.where(spread > 0, spread, 1.0))

    def standardised(self, table: np.ndarray) -> np.ndarray:
        """Zero stays where it is, since a season may be in proportion to the level."""
        reach = _FARTHEST * self.spread
        return table[:, self.used].clip(self.centre - reach, self.centre + reach) / self.spread

    def widened(self, cells: np.ndarray, otherwise: float) -> np.ndarray:
        """With the columns that were not judged."""
        whole = np.full((len(cells), len(self.used)), otherwise, float)
        whole[:, self.used] = cells
        return whole
