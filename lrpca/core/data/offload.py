"""A device that makes the passes over a matrix, while all that is small stays on the host.

Around its pass a layer has hundreds of operations on samples and factors. On a device each is a
launch, and each decision a wait, whereas the host has compiled kernels for them. So a pass sends
its terms in one piece, and its sums come back in one. Rows for which the device has no room are
sent again for each pass, a block at a time.
"""

from collections.abc import Iterator, Sequence
from enum import Enum, auto
from functools import cached_property

import torch
from torch import Tensor

from lrpca import kernels
from lrpca.core.memory import room_for
from lrpca.kernels import Influence, Matrix, Pair, Sums

# The host finishes a pass over fewer entries in about the time of a launch and a wait.
FEWEST_ENTRIES = 1 << 17
# Copying more from a device, and the results back to it, costs more than the launches saved.
_MOST_FETCHED = 1 << 22
# With more numbers in the factors, the work on them is worth its launches. A rank that is still to
# be found is taken to be this one.
_MOST_FACTOR_ENTRIES, _USUAL_RANK = 1 << 17, 4
# Arrays of the matrix's size: for a solve and its results, and for a matrix that is only read.
_SOLVE_COPIES, _READ_COPIES = 6, 2
_BLOCK_ENTRIES = 1 << 25


class Place(Enum):
    """Where a solve runs, when the caller has asked for a device."""

    HOST = auto()
    PASSES_ON_DEVICE = auto()
    DEVICE = auto()


def place_for(values: Tensor, device: torch.device, rank: int | None) -> Place:
    """For one matrix, which is on the host or on a device, and a method that works by passes."""
    if values.numel() < FEWEST_ENTRIES:
        return Place.HOST
    thin = sum(values.shape) * (rank or _USUAL_RANK) <= _MOST_FACTOR_ENTRIES
    if not values.is_cpu:
        cheap = thin and values.numel() <= _MOST_FETCHED
        return Place.PASSES_ON_DEVICE if cheap else Place.DEVICE
    return Place.PASSES_ON_DEVICE if thin or not _has_room(values, device) else Place.DEVICE


def _has_room(values: Tensor, device: torch.device) -> bool:
    size = _SOLVE_COPIES * values.numel() * max(values.itemsize, torch.float32.itemsize)
    return room_for(size, device) >= size


class Offload:
    """The passes over `values`, which are on the host and contiguous in the order of `mask`."""

    def __init__(self, values: Tensor, mask: Tensor | None, device: torch.device) -> None:
        self.device, self.has_room = device, _has_room(values, device)
        self._turned = not values.is_contiguous()
        self._stored = [x.T if self._turned else x for x in (values, mask) if x is not None]

    @cached_property
    def _kept(self) -> tuple[slice, Tensor, Tensor | None]:
        """The rows that stay on the device."""
        size, length = _READ_COPIES * sum(x.nbytes for x in self._stored), len(self._stored[0])
        return self._block(slice(0, length * room_for(size, self.device) // size))

    def release(self) -> None:
        """Free the device's memory. Another pass would fill it again."""
        vars(self).pop("_kept", None)

    def backend(self, like: Tensor) -> str:
        """For gains of the dtype of `like`."""
        return kernels.backend_for(Matrix(*self._kept[1:], Pair(like, like)))

    def sweep(
        self, gain: Pair, factors: Pair, influence: Influence, probes: Pair, features: Pair
    ) -> Sums:
        """As `kernels.sweep`, with terms and sums on the host. It waits for the device once."""
        pairs = (gain, influence.threshold, factors, probes, features)
        sides = [side for pair in pairs for side in (pair.swap() if self._turned else pair)]
        terms = _unpacked(_packed(sides).to(self.device, non_blocking=True), sides)
        influence = influence._replace(softness=float(influence.softness))
        found = [_sweep_rows(*block, terms, influence) for block in self._blocks()]
        row_pulls, col_pulls, row_weights, col_weights = zip(*found, strict=True)
        of_cols = [sum(parts[1:], parts[0]) for parts in (col_pulls, col_weights)]
        sums = [*row_pulls, *row_weights, *of_cols]
        *of_rows, col_pull, col_weight = _unpacked(_packed(sums).cpu(), sums)
        pull = Pair(torch.cat(of_rows[: len(found)]), col_pull)
        weight = Pair(torch.cat(of_rows[len(found) :]), col_weight)
        return Sums(pull.swap(), weight.swap()) if self._turned else Sums(pull, weight)

    def _blocks(self) -> Iterator[tuple[slice, Tensor, Tensor | None]]:
        (m, n), first = self._stored[0].shape, self._kept[0].stop
        if first:
            yield self._kept
        step = max(1, _BLOCK_ENTRIES // n)
        yield from (self._block(slice(start, start + step)) for start in range(first, m, step))

    def _block(self, rows: slice) -> tuple[slice, Tensor, Tensor | None]:
        values, *mask = (x[rows].to(self.device, non_blocking=True) for x in self._stored)
        return rows, values, mask[0] if mask else None


def _sweep_rows(
    rows: slice, values: Tensor, mask: Tensor | None, terms: list[Tensor], influence: Influence
) -> tuple[Tensor, ...]:
    own = terms[::2] if len(values) == len(terms[0]) else [side[rows] for side in terms[::2]]
    gain, threshold, factors, probes, features = map(Pair, own, terms[1::2])
    matrix, influence = Matrix(values, mask, gain), influence._replace(threshold=threshold)
    pull, weight = kernels.sweep(matrix, factors, influence, probes, features)
    return *pull, *weight


def _packed(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def _unpacked(packed: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    parts = packed.split([tensor.numel() for tensor in like])
    return [part.view(tensor.shape) for part, tensor in zip(parts, like, strict=True)]
