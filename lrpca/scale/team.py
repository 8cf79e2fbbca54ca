"""The processes that share a matrix, and all that passes between them."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


class Team:
    """A process group, or this process alone. All members must make the same calls in one order."""

    def __init__(self, group: "dist.ProcessGroup | None") -> None:
        self.group = group
        self.index = 0 if group is None else dist.get_rank(group)
        self.size = 1 if group is None else dist.get_world_size(group)
        if self.index < 0:
            raise ValueError("this process is not a member of the group that it passed")

    @property
    def leads(self) -> bool:
        return self.index == 0

    def total(self, *tensors: Tensor) -> list[Tensor]:
        """The sum of each tensor over the members, in one exchange."""
        if self.size == 1:
            return list(tensors)
        flat = torch.cat([tensor.flatten() for tensor in tensors])
        with _reporting_loss():
            dist.all_reduce(flat, group=self.group)
        parts = flat.split([tensor.numel() for tensor in tensors])
        return [part.view_as(old).to(old) for part, old in zip(parts, tensors, strict=True)]

    def adopt(self, tensor: Tensor) -> Tensor:
        """The leader's copy. Unlike machines round differently, and must not come to disagree."""
        return self.total(tensor if self.leads else torch.zeros_like(tensor))[0]

    def each(self, work: Callable[[], T]) -> list[T]:
        """What `work` returns on every member. Bad input on one of them is raised on all."""
        if self.size == 1:
            return [work()]
        outcome: T | Exception
        try:
            outcome = work()
        except (ValueError, TypeError, OSError) as error:
            outcome = error
        outcomes: list[Any] = [None] * self.size
        with _reporting_loss():
            dist.all_gather_object(outcomes, outcome, group=self.group)
        for index, found in enumerate(outcomes):
            if isinstance(found, Exception):
                found.add_note(f"raised in process {index} of {self.size}")
                raise found
        return outcomes

    def own(self, work: Callable[[], T]) -> T:
        """As `each`, but what `work` returns stays in this process."""
        kept: list[T] = []
        self.each(lambda: kept.append(work()))
        return kept[0]

    def led(self, work: Callable[[], T]) -> T:
        """As `each`, but the leader alone works."""
        outcomes: list[Any] = self.each(lambda: work() if self.leads else None)
        return outcomes[0]


@contextmanager
def _reporting_loss() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise ConnectionError(
            f"lost touch with another process of the job; see its log for the cause ({error})"
        ) from error
