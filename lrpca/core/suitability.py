"""Whether a method can take an input, and which methods can if it cannot."""

import numbers
from typing import Any

from lrpca.core.dense import DenseObservations
from lrpca.core.embedding import Embedding
from lrpca.core.memory import require_memory
from lrpca.core.observations import Observations
from lrpca.core.solver import Solver

# The methods live above this package, so a test keeps these names in step with their classes.
TAKE_ENTRY_LISTS = ("lrpca", "lrpca-paper", "scaledgd", "gd", "manifold", "apgd", "nleq")
TAKE_MISSING = (*TAKE_ENTRY_LISTS, "pcp")
TAKE_COMPLEX = ("lrpca", "lrpca-paper", "pcp")
# The fewest arrays of the factors' size that any method holds at once.
_FACTOR_COPIES = 4


def is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_stopping(tol: float | None, max_iter: int | None) -> None:
    if tol is not None and not (isinstance(tol, numbers.Real) and 0 <= tol < 1):
        raise ValueError(f"tol must be at least 0 and under 1, got {tol!r}")
    if max_iter is not None and not (is_integer(max_iter) and max_iter >= 0):
        raise ValueError(f"max_iter must be a whole number, at least 0, got {max_iter!r}")


def check_fit(solver: Solver[Any], data: Observations, rank: int | None) -> None:
    """Raise ValueError unless `solver` can run on `data` at this rank."""
    name, (m, n) = type(solver).__name__, data.shape
    if isinstance(data, Embedding):
        if not solver.takes_complex:
            raise ValueError(
                f"{name} cannot take complex data; these methods can: {', '.join(TAKE_COMPLEX)}"
            )
        m, n = m // 2, n // 2
    if rank is None and solver.needs_rank:
        raise ValueError(f"{name} needs a rank; pass one, or use method='lrpca', which finds it")
    if rank is not None and not (is_integer(rank) and 1 <= rank <= min(m, n)):
        raise ValueError(
            f"the rank of a {m} × {n} matrix is a whole number from 1 to {min(m, n)}, got {rank!r}"
        )
    if not isinstance(data, DenseObservations) and not solver.takes_entry_lists:
        raise ValueError(
            f"{name} cannot take a sparse matrix, which is a list of observed entries with the "
            f"rest missing; these methods can: {', '.join(TAKE_ENTRY_LISTS)}"
        )
    if not data.complete and not solver.takes_missing:
        raise ValueError(
            f"{name} cannot take missing entries; these methods can: {', '.join(TAKE_MISSING)}"
        )
    size = _FACTOR_COPIES * (m + n) * int(rank or 1) * data.dtype.itemsize
    require_memory(size, data.device, f"rank {rank} at {m} × {n}", "lower the rank")
