"""Checks of the constructors' arguments."""

import math
import numbers
from collections.abc import Collection
from typing import TypeVar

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
