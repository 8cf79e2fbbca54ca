"""Warnings that callers may want to filter. Bad input raises ValueError or TypeError."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_hushed = ContextVar("hushed", default=False)


class ConvergenceWarning(UserWarning):
    """The result is not to be trusted as it stands; the message says why."""


def complain(message: str, stacklevel: int) -> None:
    if not _hushed.get():
        warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel + 1)


@contextmanager
def hushed() -> Iterator[None]:
    """No complaints from this thread. Filters are shared by all threads, and could be left set."""
    token = _hushed.set(True)
    try:
        yield
    finally:
        _hushed.reset(token)
