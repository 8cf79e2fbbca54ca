"""Shallow copies. `copy.copy` and `dataclasses.replace` are slow enough to show in a solve."""

from typing import Any, TypeVar

T = TypeVar("T")


def copy_as(kind: type[T], original: Any, **changes: Any) -> T:
    """An object of this class with the attributes of `original`, and these besides or instead."""
    copy = object.__new__(kind)
    vars(copy).update(vars(original), **changes)
    return copy
