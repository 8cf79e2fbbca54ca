"""What a network returns when it is used as a plain module."""

from typing import NamedTuple

from torch import Tensor


class Split(NamedTuple):
    """The two parts of an input, each in its shape: Y ≈ low_rank + sparse."""

    low_rank: Tensor
    sparse: Tensor
