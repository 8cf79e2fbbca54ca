"""Observations held as a list of entries. Only `as_matrix` is of size m × n."""

import torch
from torch import Tensor

from lrpca.core.algebra.sampling import spread_indices
from lrpca.core.data.observations import SAMPLE_SIZE, Observations, typical_magnitude
from lrpca.kernels import Influence, Pair, Sums
from lrpca.kernels import entries as kernel
from lrpca.kernels.backends import backend_for_entries
from lrpca.kernels.samples import Sample
from lrpca.kernels.spec import Entries

# Entries of each line that a sample may hold, whatever the padding costs.
_ALWAYS_SAMPLED = 64


class EntryObservations(Observations):
    """Finite float `values` at distinct positions, which are int32 and in row-major order."""

    positions: Pair

    def __init__(
        self,
        rows: Tensor,
        cols: Tensor,
        values: Tensor,
        shape: tuple[int, int],
        unit: float | None = None,
    ) -> None:
        self.positions, self.values, self.shape = Pair(rows, cols), values, shape
        self.count = len(values)
        if self.count == 0:
            raise ValueError("the sparse matrix stores no entries, so every entry is missing")
        self._lines = _Lines(self.positions, values, shape)
        self.counts = Pair(*(count.to(values.dtype) for count in self._lines.counts))

        picked = spread_indices(self.count, SAMPLE_SIZE).to(values.device)
        stored = values[picked].detach()
        self.unit = unit or typical_magnitude(stored) or values.abs().max().item() or 1.0
        root = self.unit**-0.5
        self.gain = Pair(*(values.new_full((length,), root) for length in shape))
        self._stored_sample = Sample(rows[picked].long(), cols[picked].long(), stored)

    @property
    def backend(self) -> str:
        return backend_for_entries(self.values)

    def sweep(self, factors: Pair, influence: Influence, probes: Pair, features: Pair) -> Sums:
        entries = Entries(*self.positions, self.values, self.gain)
        return kernel.sweep(entries, factors, influence, probes, features)

    def side_residuals(self, factors: Pair, size: int, side: int) -> Tensor:
        entries = Entries(*self._lines.sampled(size)[side], self.gain)
        return kernel.residuals(entries, factors).view(self.shape[side], -1)

    def fitted_in_lines(self, factors: Pair, limit: float, lines: Tensor, side: int) -> Tensor:
        owner, listed = self._lines.whole(lines, side)
        at = Pair(*(position[listed] for position in self.positions))
        residuals = kernel.residuals(Entries(*at, self.values[listed], self.gain), factors)
        fitted = lines.new_zeros(len(lines), self.shape[1 - side], dtype=torch.bool)
        fitted[owner, at[1 - side]] = residuals.abs() <= limit
        return fitted

    def restricted(self, keep: Pair) -> "EntryObservations":
        kept = torch.logical_and(*self.per_entry(keep))
        rows, cols = self.per_entry(Pair(*(side.cumsum(0).int() - 1 for side in keep)))
        shape = (int(keep.rows.sum()), int(keep.cols.sum()))
        return EntryObservations(rows[kept], cols[kept], self.values[kept], shape, self.unit)

    def stored_residual(self, factors: Pair) -> Tensor:
        return kernel.residuals(Entries(*self.positions, self.values, self.filled(1.0)), factors)

    def as_matrix(self) -> Tensor:
        return self.values.new_full(self.shape, torch.nan).index_put(self.positions, self.values)

    def per_entry(self, lines: Pair) -> Pair:
        return Entries(*self.positions, self.values, self.gain).at_lines(lines)


Table = tuple[Tensor, Tensor, Tensor]


class _Lines:
    """Finds the entries of a row or a column. It knows no gain, so rescaled views share it."""

    def __init__(self, positions: Pair, values: Tensor, shape: tuple[int, int]) -> None:
        self.positions, self.values = positions, values
        self.counts = Pair(
            *(torch.bincount(at, minlength=n) for at, n in zip(positions, shape, strict=True))
        )
        self.starts = Pair(*(count.cumsum(0) - count for count in self.counts))
        self.by_column = positions.cols.argsort(stable=True)
        self._last: tuple[int, tuple[Table, Table]] | None = None

    def sampled(self, size: int) -> tuple[Table, Table]:
        """Rows, columns and values of evenly spaced entries of each line, padded with NaN."""
        if self._last is None or self._last[0] != size:
            self._last = None  # Free the old tables first.
            self._last = (size, (self._table(size, 0), self._table(size, 1)))
        return self._last[1]

    def whole(self, lines: Tensor, side: int) -> tuple[Tensor, Tensor]:
        """For all entries of some lines: which of `lines` holds it, and its place in the list."""
        counts = self.counts[side][lines]
        owner = torch.repeat_interleave(counts)
        offset = torch.arange(len(owner), device=lines.device) - (counts.cumsum(0) - counts)[owner]
        return owner, self._listed(self.starts[side][lines][owner] + offset, side)

    def _table(self, size: int, side: int) -> Table:
        counts = self.counts[side][:, None]
        # A few long lines must not make the padding of all the others outweigh the data.
        affordable = max(_ALWAYS_SAMPLED, 3 * len(self.values) // (2 * len(counts)))
        width = min(size, int(counts.max()), affordable)
        slots = torch.arange(width, device=counts.device)
        spacing = counts.clamp_min(width)
        phase = spacing // 2
        present = (slots < counts).ravel()
        places = (slots * spacing).add_(phase).floor_divide_(width).add_(self.starts[side][:, None])
        listed = self._listed(places.ravel().clamp_max_(len(self.values) - 1), side)
        rows, cols = (position[listed] for position in self.positions)
        return rows, cols, self.values[listed].where(present, torch.nan)

    def _listed(self, places: Tensor, side: int) -> Tensor:
        return self.by_column[places] if side else places
