"""`decompose`, and the names of the methods."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import torch

from lrpca.core.driver.solve import solve
from lrpca.core.driver.suitability import UnsuitableMethod
from lrpca.core.fit import Record
from lrpca.core.result import Result
from lrpca.core.solver import Solver
from lrpca.network import unrolled  # noqa: F401  # A checkpoint finds only imported classes.
from lrpca.network.checkpoint import load_pretrained
from lrpca.network.plain import solve_plainly
from lrpca.solvers import SOLVERS

# The checkpoint behind each learned method.
_NETWORKS = {"lrpca": "default", "lrpca-paper": "paper-30"}
METHODS = (*_NETWORKS, *SOLVERS)


def decompose(
    Y: Any,
    rank: int | None = None,
    *,
    method: str | torch.nn.Module = "lrpca",
    mask: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    device: str | torch.device | None = None,
    progress: Callable[[Record], None] | None = None,
) -> Result:
    """Split `Y` into a low-rank part and sparse outliers. `Y` is never modified.

    Args:
        Y: A matrix, or a batch of them along the first dimension: a NumPy array, a tensor or a
            DataFrame. NaN marks a missing entry. A sparse matrix is read as a list of the observed
            entries, so what it does not store is missing.
        rank: The rank of the low-rank part. The default method takes it as an upper bound, and
            finds it when it is None.
        method: A method's name, or a module such as `load_pretrained` returns. Any other module
            that maps Y to a `lrpca.nn.Split` gets the input as it is, and its two parts are the
            result. It has no use for `rank`, `tol` and `max_iter`.
        mask: True where an entry is observed. It may have one value for each row, or each column.
        tol: How closely the clean entries must be fitted for the status "exact", relative to the
            root mean square of the low-rank part. The default is 1e-5.
        max_iter: The most layers or iterations to run. Each method has its own default.
        device: Where to compute. By default, where `Y` is, or the CPU if that has no float64.
        progress: Called with the record of each iteration.

    Returns:
        The parts, in the units and kind of array of `Y`, and a `status` that says how far to
            trust them.

    Warns:
        ConvergenceWarning: If the method did not converge, or the model does not fit the data.
    """
    if isinstance(method, torch.nn.Module) and not isinstance(method, Solver):
        rank = None if rank == getattr(method, "rank", None) else rank
        asked = {"rank": rank, "tol": tol, "max_iter": max_iter}
        if unused := [name for name, value in asked.items() if value is not None]:
            message = f"{type(method).__name__} takes Y alone, and ignores {' and '.join(unused)}"
            warnings.warn(message, UserWarning, stacklevel=2)
        result = solve_plainly(method, Y, mask, device)
        if progress is not None:
            progress(result.history[-1])
        return result
    solver = solver_for(method)
    options: dict[str, Any] = {"tol": tol, "max_iter": max_iter, "progress": progress}
    try:
        with torch.inference_mode():
            return solve(solver, Y, rank, mask=mask, device=device, **options)
    except UnsuitableMethod as error:
        others = ", ".join(methods_that(error.suits))
        raise ValueError(f"{error}; these methods can: {others}") from None


def methods_that(suit: Callable[[Solver[Any]], bool]) -> tuple[str, ...]:
    return tuple(name for name in METHODS if suit(_named(name)))


def solver_for(method: str | Solver[Any]) -> Solver[Any]:
    solver = _named(method) if isinstance(method, str) else method
    if not isinstance(solver, Solver):
        raise TypeError(f"method must be a name or a torch module, got {method!r}")
    return solver


@cache
def _named(method: str) -> Solver[Any]:
    if method in _NETWORKS:
        return load_pretrained(_NETWORKS[method])
    if method in SOLVERS:
        return SOLVERS[method]()
    if method.lower().endswith((".safetensors", ".ckpt", ".mat")):
        raise ValueError(
            f"{method!r} is a checkpoint; pass method=lrpca.load_pretrained({method!r})"
        )
    raise ValueError(f"unknown method {method!r}; choose from {', '.join(METHODS)}")
