"""The one number that each matrix has of something, such as its noise or its step.

For one matrix on the host that is a float, since Python's arithmetic is many times quicker than
torch's. These functions let an equation be written once for floats and for tensors.
"""

import math
from typing import Any

import torch
from torch import Tensor

Scalar = Any
"""A float or a bool; on a device, a tensor of no dimensions; for a stack, one of shape (B, 1)."""


def scalar(value: Tensor) -> Scalar:
    """From a reduction that has kept its last axis."""
    if value.ndim > 1:
        return value
    return value.item() if value.is_cpu else value.detach().reshape(())


def read(value: Tensor) -> Scalar:
    """`scalar`, on the host."""
    return value.cpu() if value.ndim > 1 else value.item()


def on_host(*scalars: Scalar) -> list[Scalar]:
    """At the cost of one wait in all. Those of a stack stay tensors."""
    away = [x for x in scalars if isinstance(x, Tensor) and not (x.is_cpu and x.ndim)]
    if not away:
        return list(scalars)
    both = torch.stack(away)
    fetched = iter(both.tolist() if both.ndim == 1 else both.cpu().unbind())
    return [next(fetched) if any(x is each for each in away) else x for x in scalars]


def beside(like: Tensor, value: Scalar) -> Scalar:
    """Moved to where `like` is. From the host that takes no wait."""
    if isinstance(value, Tensor) and value.device != like.device:
        return value.to(like.device, non_blocking=value.is_cpu)
    return value


def per_matrix(value: Scalar) -> Scalar:
    """Shaped to multiply matrices, and not vectors."""
    return value[..., None] if isinstance(value, Tensor) else value


def at_least(value: Scalar, bound: Scalar) -> Scalar:
    if isinstance(value, Tensor):
        return value.clamp_min(bound)
    return bound.clamp_min(value) if isinstance(bound, Tensor) else max(value, bound)


def at_most(value: Scalar, bound: Scalar) -> Scalar:
    if isinstance(value, Tensor):
        return value.clamp_max(bound)
    return bound.clamp_max(value) if isinstance(bound, Tensor) else min(value, bound)


def choose(condition: Scalar, first: Scalar, second: Scalar) -> Scalar:
    if isinstance(condition, Tensor):
        return torch.where(condition, first, second)
    return first if condition else second


def negated(condition: Scalar) -> Scalar:
    return ~condition if isinstance(condition, Tensor) else not condition


def root(square: Scalar) -> Scalar:
    """With a finite gradient at zero, and at what rounding has made negative."""
    if isinstance(square, Tensor):
        return square.clamp_min(torch.finfo(square.dtype).tiny).sqrt()
    return math.sqrt(max(square, 0.0))
