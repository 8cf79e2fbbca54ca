"""Section 5.3 of "Robust PCA by Manifold Optimization" (Zhang and Yang, 2018)."""

from collections.abc import Callable
from typing import Any

from benchmarks.problems import Case, gaussian_outliers
from benchmarks.report import Experiment, Setup, scientific, table
from benchmarks.scoring import RECOVERED, Point, trace, warm_up
from lrpca.core.solver import Solver
from lrpca.solvers import GD, PCP, ManifoldGD

_STEP = 0.7


def iterations(setup: Setup) -> str:
    """Manifold figures 5 and 6: iterations to 1e-4 in each setting."""
    return _race(setup, lambda end: end.iteration)


def seconds(setup: Setup) -> str:
    """Manifold figures 5 and 6: seconds to 1e-4 in each setting."""
    return _race(setup, lambda end: end.seconds)


def _race(setup: Setup, measure: Callable[[Point], float]) -> str:
    usual, large = setup.pick(((500, 600), (3000, 4000)), ((100, 120), (200, 240)))
    settings = {
        "1": (usual, 1.0, 1.0),
        "2: κ = 10": (usual, 0.1, 1.0),
        "3: large": (large, 1.0, 1.0),
        "4: κ = 100": (usual, 0.01, 1.0),
        "30% observed": (usual, 1.0, 0.3),
    }
    rows = []
    for label, (shape, weakest, observed) in settings.items():
        case = gaussian_outliers(shape, (1.0, 1.0, weakest), 0, observed)
        cells: list[object] = []
        for solver in _tuned(case).values():
            warm_up(solver, case.Y, case.rank)
            end = trace(solver, case, max_iter=setup.pick(600, 40))[-1]
            recovered = end.error <= RECOVERED
            cells.append(measure(end) if recovered else f"ends at {scientific(end.error, 0)}")
        rows.append([label, *cells])
    return table(["setting", *_tuned(case)], rows)


def _tuned(case: Case) -> dict[str, Solver[Any]]:
    sparsity = 1.5 * case.worst_share
    return {
        "projective": ManifoldGD(sparsity=sparsity, step_size=_STEP),
        "orthographic": ManifoldGD(sparsity=sparsity, step_size=_STEP, retraction="orthographic"),
        "`gd`": GD(sparsity=sparsity),
        "`pcp`": PCP(),
    }


UNTIMED: dict[str, Experiment] = {"manifold-iterations": iterations}
TIMED: dict[str, Experiment] = {"manifold-seconds": seconds}
