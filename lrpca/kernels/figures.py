"""Single numbers that stay on a device, since reading one would mean waiting for it."""

from typing import Any

import torch
from torch import Tensor

Figure = Any
"""A float; or on a device, a tensor of no dimensions."""


def figure(scalar: Tensor) -> Figure:
    return scalar.item() if scalar.is_cpu else scalar.detach()


def on_host(*figures: Figure) -> list[float]:
    """At the cost of one wait in all."""
    if not isinstance(figures[0], Tensor):
        return list(figures)
    return torch.stack([each.double() for each in figures]).tolist()


def at_least(value: Figure, bound: Figure) -> Figure:
    return value.clamp_min(bound) if isinstance(value, Tensor) else max(value, bound)


def at_most(value: Figure, bound: Figure) -> Figure:
    return value.clamp_max(bound) if isinstance(value, Tensor) else min(value, bound)
