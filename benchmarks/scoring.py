"""Error against the truth, after a whole run or at each step with the clock paused."""

import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import count, islice
from typing import Any, NamedTuple

import numpy as np
import torch

import lrpca
from benchmarks.problems import Case
from lrpca.core.algebra import factors as algebra
from lrpca.core.data.inputs import read_input
from lrpca.core.solver import Solver
from lrpca.kernels import Pair

RECOVERED = 1e-4


class Point(NamedTuple):
    iteration: int
    seconds: float
    error: float


def error(factors: Pair, truth: Pair) -> float:
    """‖X − X*‖ / ‖X*‖."""
    return algebra.distance(factors, truth) / algebra.rms(truth)


def factors_of(result: lrpca.Result) -> Pair:
    return Pair(torch.as_tensor(result.left), torch.as_tensor(result.right))


def recovers(solver: Solver[Any], case: Case, max_iter: int) -> bool:
    """Whether a whole run, which knows nothing of the truth, ends within 1e-4 of it."""
    result = lrpca.decompose(case.Y, case.rank, method=solver, max_iter=max_iter)
    return error(factors_of(result), case.truth) <= RECOVERED


def wins_by_density(
    methods: Mapping[str, Callable[[Case], bool]],
    make_case: Callable[[float, int], Case],
    densities: Sequence[float],
    seeds: range,
) -> dict[str, list[int | None]]:
    """How many problems each method recovers; None, and not run, once it has recovered none."""
    wins: dict[str, list[int | None]] = {name: [] for name in methods}
    for density in densities:
        won = {name: 0 for name, row in wins.items() if not row or row[-1]}
        for seed in seeds if won else ():
            case = make_case(density, seed)
            for name in won:
                won[name] += methods[name](case)
        for name, row in wins.items():
            row.append(won.get(name))
    return wins


def estimates(solver: Solver[Any], Y: Any, rank: int | None) -> Iterator[tuple[float, Pair]]:
    """The seconds so far and the estimate, from the input checks on. The caller's time is free."""
    started = time.perf_counter()
    data = read_input(Y, None, None).matrix(0)
    state, seconds = None, 0.0
    for _ in count() if solver.depth is None else range(solver.depth + 1):
        with torch.no_grad():
            state = solver.init(data, rank) if state is None else solver.step(data, state)
        seconds += time.perf_counter() - started
        yield seconds, Pair(*(factor * data.unit**0.5 for factor in state.factors))
        if solver.is_finished(state):
            return
        started = time.perf_counter()


def trace(
    solver: Solver[Any], case: Case, target: float = RECOVERED, max_iter: int = 200
) -> list[Point]:
    """Each step until the error is down to `target`, or is not finite."""
    points = []
    for iteration, (seconds, factors) in enumerate(estimates(solver, case.Y, case.rank)):
        finite = algebra.rms(factors) < 1e9 * algebra.rms(case.truth)
        points.append(Point(iteration, seconds, error(factors, case.truth) if finite else np.inf))
        if not target < points[-1].error < np.inf or iteration == max_iter:
            break
    return points


def warm_up(solver: Solver[Any], Y: Any, rank: int) -> None:
    """Load compiled kernels and fill caches, so that the run after it is timed warm."""
    list(islice(estimates(solver, Y, rank), 2))


def mean_to_recover(traces: Iterable[list[Point]], field: str) -> float | None:
    """The mean "iteration" or "seconds" at which the traces end; None unless all recovered."""
    ends = [points[-1] for points in traces]
    if any(end.error > RECOVERED for end in ends):
        return None
    return statistics.fmean(getattr(end, field) for end in ends)
