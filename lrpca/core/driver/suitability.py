"""Whether a method can take an input."""

import numbers
from collections.abc import Callable
from typing import Any

from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.embedding import Embedding
from lrpca.core.data.observations import Observations
from lrpca.core.memory import require_memory
from lrpca.core.method import Method

# The fewest arrays of the factors' size that any method holds at once.
_FACTOR_COPIES = 4


class UnsuitableMethod(ValueError):
    """Another method could take the input: any for which `suits` is True."""

    def __init__(self, message: str, suits: Callable[[Method[Any]], bool]) -> None:
        super().__init__(message)
        self.suits = suits

    def __reduce__(self) -> tuple[Any, ...]:
        return ValueError, self.args  # A function cannot be sent back from a worker process.


def is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_stopping(tol: float | None, max_iter: int | None) -> None:
    if tol is not None and not (isinstance(tol, numbers.Real) and 0 <= tol < 1):
        raise ValueError(f"tol must be at least 0 and under 1, got {tol!r}")
    if max_iter is not None and not (is_integer(max_iter) and max_iter >= 0):
        raise ValueError(f"max_iter must be a whole number, at least 0, got {max_iter!r}")


def check_fit(solver: Method[Any], data: Observations, rank: int | None) -> None:
    """Raise ValueError unless `solver` can run on `data` at this rank."""
    name, (m, n) = type(solver).__name__, data.shape
    if isinstance(data, Embedding):
        if not solver.takes_complex:
            raise UnsuitableMethod(f"{name} cannot take complex data", lambda x: x.takes_complex)
        m, n = m // 2, n // 2
    if rank is None and solver.needs_rank:
        raise UnsuitableMethod(
            f"{name} needs a rank, and cannot find it", lambda x: not x.needs_rank
        )
    if rank is not None and not (is_integer(rank) and 1 <= rank <= min(m, n)):
        raise ValueError(
            f"the rank of a {m} × {n} matrix is a whole number from 1 to {min(m, n)}, got {rank!r}"
        )
    if not isinstance(data, DenseObservations) and not solver.takes_entry_lists:
        raise UnsuitableMethod(
            f"{name} cannot take a sparse matrix, which is a list of observed entries with the "
            "rest missing",
            lambda x: x.takes_entry_lists,
        )
    if not data.complete and not solver.takes_missing:
        raise UnsuitableMethod(f"{name} cannot take missing entries", lambda x: x.takes_missing)
    size = _FACTOR_COPIES * (m + n) * int(rank or 1) * data.dtype.itemsize
    require_memory(size, data.device, f"rank {rank} at {m} × {n}", "lower the rank")
