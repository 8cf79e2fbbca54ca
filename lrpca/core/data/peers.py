"""Matrices of a batch that are solved one by one, and can still share one costly step."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

T = TypeVar("T")

# A lot is this many times the last, if all of that was wanted, up to so many entries.
_GROWTH, _MOST_ENTRIES = 4, 1 << 20


class Peers:
    """`matrices` have one shape and device, and are listed in the order of their solves."""

    def __init__(self, matrices: Sequence[Any]) -> None:
        self._matrices, self._size = matrices, 1
        self._places = {id(matrix.values): place for place, matrix in enumerate(matrices)}
        self._found: dict[int, Any] = {}

    def shared(self, step: Callable[[Tensor], Sequence[T]], data: Any) -> T:
        """What `step`, which takes a stack, gives for `data`. It may take the next ones along."""
        if (place := self._places[id(data.values)]) not in self._found:
            most = max(1, _MOST_ENTRIES // data.values.numel())
            self._size = 1 if self._found else min(_GROWTH * self._size, most)
            lot = self._matrices[place : place + self._size]
            self._found = dict(enumerate(step(torch.stack([x.as_matrix() for x in lot])), place))
        found: T = self._found.pop(place)
        return found
