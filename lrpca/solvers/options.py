"""Checks of the constructors' arguments, and their values in a layer of `Unrolled`."""

import math
import numbers
from collections.abc import Collection
from typing import Any, TypeVar

from torch import Tensor

from lrpca.kernels.scalars import Scalar

Number = TypeVar("Number", float, float | None)


def between(name: str, value: Number, low: float = 0, high: float = math.inf) -> Number:
    """`value`, if it is None or lies strictly between the bounds."""
    if value is not None and not (isinstance(value, numbers.Real) and low < float(value) < high):
        bounds = f"above {low}" if high == math.inf else f"above {low} and under {high}"
        raise ValueError(f"{name} must be a number {bounds}, got {value!r}")
    return value


def one_of(name: str, value: str, choices: Collection[str]) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}; got {value!r}")
    return value


def unset(**settings: float | None) -> tuple[str, ...]:
    """The names of those left at None. A solver keeps them as `unset`, for `in_force`."""
    return tuple(name for name, value in settings.items() if value is None)


def is_measured(solver: Any, name: str) -> bool:
    """Whether a setting was left at None, although a learned tensor may now stand in its place."""
    value = getattr(solver, name)
    return name in solver.unset if isinstance(value, Tensor) else value is None


def in_force(solver: Any, name: str, measured: Scalar) -> Scalar:
    """A setting's value. For one left at None that is `measured`, times what has been learned."""
    if (value := getattr(solver, name)) is None:
        return measured
    return value * measured if is_measured(solver, name) else value
