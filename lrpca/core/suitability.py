"""Whether a method can take an input, and which methods can if it cannot."""

import numbers
from typing import Any

from lrpca.core.dense import DenseObservations
from lrpca.core.observations import Observations
from lrpca.core.solver import Solver

# The methods live above this package, so a test keeps these names in step with their classes.
TAKE_ENTRY_LISTS = ("lrpca", "lrpca-paper", "scaledgd", "gd", "manifold", "apgd", "nleq")
TAKE_MISSING = (*TAKE_ENTRY_LISTS, "pcp")


def is_integer(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def check_fit(solver: Solver[Any], data: Observations, rank: int | None) -> None:
    """Raise ValueError unless `solver` can run on `data` at this rank."""
    name = type(solver).__name__
    if rank is None and solver.needs_rank:
        raise ValueError(f"{name} needs a rank; pass one, or use method='lrpca', which finds it")
    if rank is not None and not (is_integer(rank) and 1 <= rank <= min(data.shape)):
        m, n = data.shape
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
