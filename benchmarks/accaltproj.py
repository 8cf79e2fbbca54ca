"""The experiments of "Accelerated Alternating Projections" (Cai, Cai and Wei, 2019)."""

from collections import defaultdict
from typing import Any

from benchmarks import rivals
from benchmarks.problems import Case, uniform_outliers
from benchmarks.report import Experiment, Setup, percents, table
from benchmarks.scoring import mean_to_recover, recovers, trace, warm_up
from lrpca.core.solver import Solver
from lrpca.solvers import GD, AccAltProj, AltProj

_PAPER_MAX_ITER = 100


def recovery(setup: Setup) -> str:
    """AccAltProj table 2: problems recovered by density and outlier size."""
    densities = setup.pick((0.4, 0.5, 0.6, 0.65, 0.7, 0.75), (0.3, 0.75))
    rows = []
    for scale in setup.pick((0.2, 1.0, 5.0), (1.0,)):
        outcomes: dict[str, dict[float, list[bool]]] = defaultdict(lambda: defaultdict(list))
        for density in densities:
            for seed in setup.seeds(2):
                case = uniform_outliers(setup.pick(2500, 200), 5, density, seed, scale)
                for name, solver in _tuned(case, density).items():
                    # Sorting makes GD cost several times as much as the rest together.
                    if name != "`gd`" or (seed < (setup.trials or 1) and density <= 0.6):
                        outcomes[name][density].append(recovers(solver, case, _PAPER_MAX_ITER))
        for name, runs in outcomes.items():
            cells = (f"{sum(runs[d])}/{len(runs[d])}" if runs[d] else None for d in densities)
            rows.append([scale, name, *cells])
    return table(["c", "method", *percents(densities)], rows)


def slow_decay(setup: Setup) -> str:
    """AccAltProj with gamma 0.95, for which its authors report 92% outliers."""
    densities, seeds = setup.pick((0.8, 0.85, 0.88, 0.9, 0.92, 0.94), (0.6,)), setup.seeds(2)
    rows = []
    for size in setup.pick((1000, 2500), (200,)):
        wins = []
        for density in densities:
            cases = (uniform_outliers(size, 5, density, seed) for seed in seeds)
            wins.append(sum(recovers(rivals.patient_accaltproj(c), c, 400) for c in cases))
        rows.append([f"{size} × {size}", *(f"{won}/{len(seeds)}" for won in wins)])
    return table(["outliers", *percents(densities)], rows)


def slow_decay_large(setup: Setup) -> str:
    """The same at 92% outliers, on one larger matrix."""
    size = setup.pick(7500, 200)
    case = uniform_outliers(size, 5, 0.92, seed=0)
    end = trace(rivals.patient_accaltproj(case), case, max_iter=300)[-1]
    return table(["size", "iterations", "error"], [[size, end.iteration, end.error]])


def speed_up(setup: Setup) -> str:
    """AccAltProj figure 2(i): seconds to 1e-4, against AltProj."""
    rows = []
    for size in setup.pick((1000, 2500, 5000, 10000), (200, 400)):
        case = uniform_outliers(size, 5, 0.1, seed=0)
        options, times = rivals.projection_options(case, gamma=0.5), []
        for solver in (AltProj(**options), AccAltProj(**options)):
            warm_up(solver, case.Y, case.rank)
            times.append(mean_to_recover((trace(solver, case) for _ in setup.seeds(2)), "seconds"))
        slow, fast = times
        rows.append([size, slow, fast, f"{slow / fast:.1f}×" if slow and fast else None])
    return table(["n", "`altproj`, s", "`accaltproj`, s", "speed-up"], rows)


def _tuned(case: Case, density: float) -> dict[str, Solver[Any]]:
    options = rivals.projection_options(case, gamma=0.5 if density < 0.55 else 0.65)
    return {
        "`accaltproj`, trim": AccAltProj(
            **options, trim=True, incoherence=rivals.incoherence(case)
        ),
        "`accaltproj`": AccAltProj(**options),
        "`altproj`": AltProj(**options),
        "`gd`": GD(sparsity=1.1 * density),
    }


UNTIMED: dict[str, Experiment] = {
    "accaltproj-table2": recovery,
    "accaltproj-gamma": slow_decay,
    "accaltproj-92": slow_decay_large,
}
TIMED: dict[str, Experiment] = {"accaltproj-speedup": speed_up}
