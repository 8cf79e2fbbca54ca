"""The default network, with the one checkpoint and default options."""

import statistics
import time
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.io import loadmat

from benchmarks.kinds import BASE, EXACT, NOISY, solve, solve_doubtful, svd_error
from benchmarks.problems import Case
from benchmarks.report import Experiment, Setup, data_folder, percents, table
from benchmarks.scoring import RECOVERED, trace
from lrpca import load_pretrained
from lrpca.core.solver import Solver
from lrpca.kernels import Pair
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.training.mixture import Recipe, make_problem
from lrpca.training.problem import Problem
from lrpca.training.synthetic import synthetic_problem


def _layers(solver: Solver[Any], problem: Problem) -> int | None:
    Y = problem.Y if problem.mask is None else problem.Y.where(problem.mask, torch.nan)
    end = trace(solver, Case(Y, problem.truth, 0.0), max_iter=60)[-1]
    return end.iteration if end.error <= RECOVERED else None


def authors_problems(setup: Setup) -> str:
    """Layers to 1e-4, and the final error, on the LRPCA authors' problems."""
    rows = []
    for name in ("n1000_r5_alpha0.1", "n1000_r5_alpha0.3"):
        content = loadmat(data_folder("synthetic") / f"{name}.mat")
        Y, *truth = (torch.from_numpy(content[key]) for key in ("Y_star", "U_star", "V_star"))
        single = Problem(Y, Pair(*truth), 5)
        # The file is rounded to float32, so its outliers are put on the exact product.
        left, right = (factor.double() for factor in truth)
        outliers = Y - left @ right.T
        outliers[outliers.abs() < 1e-6 * Y.abs().max()] = 0
        double = Problem(left @ right.T + outliers, Pair(left, right), 5)
        runs = ((single, None), (single, 3e-7), (double, 1e-13))
        errors = (solve(problem, 5, tol=tol)[1] for problem, tol in runs)
        rows.append([name, _layers(load_pretrained(), single), *errors])
    header = ["problem", "layers to 1e-4", "default `tol`", "float32, 3e-7", "float64, 1e-13"]
    return table(header, rows)


def density(setup: Setup) -> str:
    """Problems of the paper's kind recovered to 1e-4, by the share of outliers."""
    shares = setup.pick((0.1, 0.3, 0.5, 0.6, 0.7, 0.8, 0.85, 0.9, 0.92), (0.1, 0.6))
    seeds, size = setup.seeds(10), setup.pick(1000, 300)
    runs = [[solve(synthetic_problem(size, 5, s, seed=k), 5) for k in seeds] for s in shares]
    wins = (f"{sum(error <= RECOVERED for _, error in cell)}/{len(seeds)}" for cell in runs)
    layers = (statistics.median_high(result.n_iter for result, _ in cell) for cell in runs)
    return table(["outliers", *percents(shares)], [["recovered", *wins], ["`n_iter`", *layers]])


def kinds(setup: Setup) -> str:
    """Recovery on hard kinds of problem: rank given, not given, and three times too high."""
    seeds, rows = setup.seeds(10), []
    for name, recipe in setup.pick(EXACT, {"base": BASE}).items():
        given = found = high = 0
        for seed in seeds:
            problem = make_problem(recipe, seed)
            given += solve(problem, recipe.rank)[1] <= RECOVERED
            result, error = solve(problem, None)
            found += error <= RECOVERED and result.rank == recipe.rank
            high += solve(problem, 3 * recipe.rank)[1] <= RECOVERED
        rows.append([name, *(f"{count}/{len(seeds)}" for count in (given, found, high))])
    return table(["10% outliers, and", "rank given", "rank found", "rank 3× too high"], rows)


def noise(setup: Setup) -> str:
    """With dense noise: the worst of several problems."""
    rows = []
    for name, recipe in setup.pick(NOISY, {"base": replace(BASE, noise=0.01)}).items():
        cells = []
        for seed in setup.seeds(5):
            problem = make_problem(recipe, seed)
            result, error = solve(problem, recipe.rank)
            flagged = result.outliers[~problem.corrupted].double().mean().item()
            cells.append(
                [error / svd_error(problem), abs(result.noise / recipe.noise - 1), flagged]
            )
        ratio, misjudged, flagged = np.max(cells, axis=0)
        rows.append([name, f"{ratio:.2f}×", f"{misjudged:.1%}", f"{flagged:.2%}"])
    header = ["10% outliers, and", "error over the SVD's", "`noise` is off by", "clean flagged"]
    return table(header, rows)


def status(setup: Setup) -> str:
    """The status against the true error, on problems of which many cannot be solved."""
    counts: Counter[tuple[str, bool]] = Counter()
    for seed in range(setup.trials or setup.pick(400, 8)):
        result, error = solve_doubtful(seed)
        counts[result.status, bool(error <= 1e-3)] += 1
    names = ("exact", "converged", "max_iter", "diverged")
    rows = ([f"`{name}`", counts[name, True], counts[name, False]] for name in names)
    return table(["status", "error up to 1e-3", "error over 1e-3"], rows)


def ablation(setup: Setup) -> str:
    """Median layers to 1e-4, and problems recovered: the paper's network, ours untrained, ours."""
    recipes = {f"{s:.0%} outliers": Recipe(density=s) for s in (0.1, 0.3, 0.6, 0.8, 0.9)}
    names = ("condition number 100", "outliers 1e6× the entries", "100 × 40", "20% observed")
    recipes |= {name: EXACT[name] for name in names}
    networks = (load_pretrained("paper-30"), AdaptiveNetwork(), load_pretrained("default"))
    seeds, rows = setup.seeds(5), []
    for name, recipe in setup.pick(recipes, {"base": BASE}).items():
        problems, row = [make_problem(recipe, seed) for seed in seeds], [name]
        for network in networks:
            ends = [end for problem in problems if (end := _layers(network, problem)) is not None]
            row.append(
                f"{statistics.median_high(ends) if ends else '–'} ({len(ends)}/{len(seeds)})"
            )
        rows.append(row)
    return table(["problem", "the paper's network", "ours, untrained", "ours, trained"], rows)


def rank_cost(setup: Setup) -> str:
    """The time with `rank=None` over the time with the rank given."""

    def seconds(problem: Problem, rank: int | None) -> float:
        started = time.perf_counter()
        solve(problem, rank)
        return time.perf_counter() - started

    ratios = {}
    for name, recipe in setup.pick({"1000 × 1000": Recipe()} | EXACT, {"base": BASE}).items():
        problem = make_problem(recipe, 0)
        found, given = (min(seconds(problem, r) for _ in range(3)) for r in (None, recipe.rank))
        ratios[name] = found / given
    worst = max(ratios, key=ratios.__getitem__)
    return (
        f"Median {statistics.median(ratios.values()):.1f}×; worst {ratios[worst]:.1f}× ({worst})."
    )


UNTIMED: dict[str, Experiment] = {
    "network-authors": authors_problems,
    "network-density": density,
    "network-kinds": kinds,
    "network-noise": noise,
    "network-status": status,
    "network-ablation": ablation,
}
TIMED: dict[str, Experiment] = {"network-rank-cost": rank_cost}
