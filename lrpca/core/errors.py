"""Warnings that callers may want to filter. Bad input raises ValueError or TypeError."""


class ConvergenceWarning(UserWarning):
    """The result is not to be trusted as it stands; the message says why."""
