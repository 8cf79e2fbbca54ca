"""How the matrices of a stack take a decision that one matrix would take with a plain `if`.

They go the way that most of them want. The others are noted, and the driver solves them afresh.
"""

from typing import Any

import torch
from torch import Tensor

from lrpca.kernels.scalars import Scalar

# A step that does no harm if it comes late waits until this share of the matrices are ready.
_QUORUM = 0.75


def mostly(flags: Scalar) -> bool:
    return flags.float().mean().item() >= _QUORUM if isinstance(flags, Tensor) else flags


def every(flags: Scalar) -> bool:
    return bool(flags.all() if isinstance(flags, Tensor) else flags)


def some(flags: Scalar) -> bool:
    return bool(flags.any() if isinstance(flags, Tensor) else flags)


class Votes:
    """One matrix always gets its way."""

    def agree(self, value: Scalar) -> Any:
        """A count or a flag that all go on with."""
        return value.item() if isinstance(value, Tensor) else value

    def singles_out(self, needed: Scalar) -> bool:
        """Whether to take a step that is written for one matrix alone."""
        return bool(needed)


class StackVotes(Votes):
    """Its flags are on the host."""

    def __init__(self, count: int) -> None:
        self.reset(count)

    def reset(self, count: int) -> None:
        self.outvoted, self.singled_out = torch.zeros(2, count, 1, dtype=torch.bool, device="cpu")

    @property
    def astray(self) -> Tensor:
        return self.outvoted | self.singled_out

    def agree(self, value: Scalar) -> Any:
        if not isinstance(value, Tensor):
            return value
        voters = value[~self.astray]
        chosen = (voters if len(voters) else value.flatten()).mode().values
        self.outvoted = self.outvoted | (value != chosen)
        return chosen.item()

    def singles_out(self, needed: Scalar) -> bool:
        self.singled_out = self.singled_out | (needed & ~self.outvoted)
        return False
