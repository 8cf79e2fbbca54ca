"""From the caller's input to a `Result`: checks, a run for each matrix, and its units back."""

import math
import warnings
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra.factors import with_gaps
from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.embedding import Embedding
from lrpca.core.data.inputs import read_input
from lrpca.core.data.observations import Observations
from lrpca.core.data.offload import Place, place_for
from lrpca.core.data.peers import Peers
from lrpca.core.driver.complex_fit import fit_complex
from lrpca.core.driver.gradient import Gate
from lrpca.core.driver.loop import Progress
from lrpca.core.driver.run import MatrixRun
from lrpca.core.driver.stacks import solve_together
from lrpca.core.driver.suitability import check_fit, check_stopping, is_integer
from lrpca.core.errors import complain
from lrpca.core.fit import Fit, Parts
from lrpca.core.method import Method
from lrpca.core.precision import full_precision
from lrpca.core.prediction import PredictedFit, Prediction
from lrpca.core.result import Result
from lrpca.kernels import Pair


def solve(
    solver: Method[Any],
    data: Any,
    rank: int | None,
    *,
    mask: Any = None,
    tol: float | None = None,
    max_iter: int | None = None,
    device: str | torch.device | None = None,
    progress: Progress | None = None,
) -> Result:
    """Run `solver` on the caller's matrix, or on each matrix of a batch."""
    check_stopping(tol, max_iter)
    if not (progress is None or callable(progress)):
        raise TypeError(f"progress must be a function such as print, got {progress!r}")
    source = read_input(data, mask, device, partial(_place, solver, rank))
    check_fit(solver, first := source.matrix(0), rank)
    most = solver.default_max_iter if max_iter is None else max_iter
    most = most if solver.depth is None else min(most, solver.depth)
    with_gradients = torch.is_grad_enabled() and source.kind.device is not None
    with full_precision(), torch.set_grad_enabled(with_gradients):
        groups = list(solve_together(solver, source, rank, tol, most, progress))
        count = 1 if source.values is None else len(source.values)
        rest = sorted(set(range(count)).difference(*(places for places, _ in groups)))
        matrices = [source.matrix(place) if place else first for place in rest]
        for matrix in matrices if source.batched else ():
            check_fit(solver, matrix, rank)
        _introduce(matrices)
        fit = partial(_fit, solver, tol=tol, most=most)
        fits = [
            fit_complex(fit, matrix, rank, progress)
            if isinstance(matrix, Embedding)
            else fit(matrix, rank, progress=progress)
            for matrix in matrices
        ]
    for matrix in matrices:
        matrix.peers = None  # Or each answer would hold on to all the matrices.
    places = [*([place] for place in rest), *(places for places, _ in groups)]
    return Result([*fits, *(fit for _, fit in groups)], source.kind, source.batched, places)


def _introduce(matrices: list[Observations]) -> None:
    """Make peers of those that a method will get as they are."""
    if len(matrices) < 2 or torch.is_grad_enabled():
        return
    dense = (x for x in matrices if type(x) is DenseObservations and x.helper is None)
    peers = Peers(alike := [x for x in dense if not _has_empty_lines(x)])
    for matrix in alike:
        matrix.peers = peers


def _has_empty_lines(data: Observations) -> bool:
    return not data.complete and not all(count.all() for count in data.counts)


def _place(solver: Method[Any], rank: int | None, values: Tensor, device: torch.device) -> Place:
    """The host can take a share only of a method that works by passes, and with no gradient."""
    if device.type == "cpu" or torch.is_grad_enabled() or not solver.fused:
        return Place.DEVICE
    if not all(weights.is_cpu for weights in chain(solver.parameters(), solver.buffers())):
        return Place.DEVICE
    return place_for(values, device, rank if is_integer(rank) else None)


def _fit(
    solver: Method[Any],
    data: Observations,
    rank: int | None,
    tol: float | None,
    most: int,
    progress: Progress | None,
) -> Parts:
    inner = data
    if _has_empty_lines(data):
        present = Pair(*(count > 0 for count in data.counts))
        inner = data.restricted(present)
        copies = 2 if isinstance(data, Embedding) else 1
        rows, cols = (int((~keep).sum()) // copies for keep in present)
        message = f"{rows} rows and {cols} columns have no observed entry, and come back as NaN"
        warnings.warn(message, UserWarning, stacklevel=5)
    rank = None if rank is None else min(int(rank), *inner.shape)

    gate = Gate(inner)
    run = MatrixRun(solver, gate.data, rank, tol, progress)
    status, complaint = run.iterate(most)
    backend = inner.backend
    data.release()
    if complaint:
        complain(f"{type(solver).__name__} {complaint}", stacklevel=5)
    if (found := run.prediction) is not None:
        if found.doubt:
            complain(found.doubt, stacklevel=5)
        found = found if inner is data else _with_empty_lines(found, present)
        return PredictedFit(data, found, tuple(run.history), found.noise)

    root = math.sqrt(data.unit)
    factors, resolution = run.factors, run.resolution()
    factors = gate.at_exact_fit(factors, resolution) if status == "exact" else factors
    factors = Pair(*(factor.contiguous() * root for factor in factors))
    resolution = Pair(*(side * root for side in resolution))
    if inner is not data:
        if algebra.rank_of(factors) == 0:
            factors = inner.filled(0.0, 1)  # NaN needs a column to stand in.
        factors, resolution = (
            Pair(*map(with_gaps, pair, present)) for pair in (factors, resolution)
        )
    return Fit(
        data=data,
        factors=factors,
        status=status,
        noise=run.noise * data.unit,
        resolution=resolution,
        history=tuple(run.history),
        backend=backend if solver.fused and not factors.rows.requires_grad else "torch",
    )


def _with_empty_lines(found: Prediction, present: Pair) -> Prediction:
    expected, scale = (with_gaps(with_gaps(x.T, present.cols).T, present.rows) for x in found[:2])
    factors = found.factors and Pair(*map(with_gaps, found.factors, present))
    return found._replace(expected=expected, scale=scale, factors=factors)
