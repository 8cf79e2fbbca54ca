"""The kinds of problem that the default network is held to, here and in the tests."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch

import lrpca
from benchmarks.scoring import error, factors_of
from lrpca.training.mixture import MixedProblem, MixedProblems, Recipe, make_problem
from lrpca.training.problem import Problem

BASE = Recipe((500, 400))
EXACT = {
    "condition number 100": replace(BASE, condition=100),
    "outliers 0.2× the entries": replace(BASE, size=0.2),
    "outliers 1e6× the entries": replace(BASE, size=1e6),
    "outliers of one sign": replace(BASE, size=5, one_sign=True),
    "mean 100× the deviation": replace(BASE, size=5, mean=100),
    "outliers in 20 × 20 blocks": replace(BASE, size=5, block=20),
    "outliers in 60 × 60 blocks": replace(BASE, size=5, block=60),
    "20000 × 60": Recipe((20000, 60), size=5),
    "60 × 20000": Recipe((60, 20000), size=5),
    "100 × 40": Recipe((100, 40), size=5),
    "factors of five values": replace(BASE, rank=3, levels=5, size=10),
    "rank 1": replace(BASE, rank=1, size=5),
    "rank 50, 1000 × 1000": Recipe(rank=50),
    "scale 1e-20": replace(BASE, scale=1e-20),
    "scale 1e20": replace(BASE, scale=1e20),
    "20% observed": replace(BASE, size=5, observed=0.2),
}
NOISY = {
    "noise 0.001": replace(BASE, noise=0.001),
    "noise 0.1, outliers just above it": replace(BASE, noise=0.1),
    "noise 0.5, outliers 10×": replace(BASE, noise=0.5, size=10),
    "noise 0.05, rank 1": replace(BASE, noise=0.05, rank=1, size=5),
    "noise 0.003, condition number 100": replace(BASE, noise=0.003, condition=100, size=5),
    "noise 0.05, 3000 × 40": Recipe((3000, 40), noise=0.05, size=5),
}


def solve(problem: Problem, rank: int | None, **options: Any) -> tuple[lrpca.Result, float]:
    """The result, and its error against the truth."""
    result = lrpca.decompose(problem.Y, rank, mask=problem.mask, **options)
    return result, error(factors_of(result), problem.truth)


def svd_error(problem: MixedProblem) -> float:
    """The error of a truncated SVD of the same data without its outliers."""
    truth = problem.truth.rows @ problem.truth.cols.T
    u, sigma, vh = torch.linalg.svd(truth + problem.noise, full_matrices=False)
    rank = problem.truth.rows.shape[1]
    return ((u[:, :rank] * sigma[:rank] @ vh[:rank] - truth).norm() / truth.norm()).item()


def solve_doubtful(seed: int, **options: Any) -> tuple[lrpca.Result, float]:
    """Solve a small problem that may be hopeless, be given a wrong rank, or be pure noise."""
    rng = np.random.default_rng([seed, 1])
    recipe = MixedProblems((1_000, 20_000)).recipe(rng)
    rank: int | None = recipe.rank
    match seed % 8:
        case 0:
            recipe = replace(recipe, density=rng.uniform(0.5, 0.99), block=1)
        case 1:
            needed = recipe.rank * sum(recipe.shape) / np.prod(recipe.shape)
            recipe = replace(recipe, observed=min(1.0, needed * rng.uniform(0.5, 4)))
        case 2:
            recipe = replace(recipe, rank=int(rng.integers(8, min(recipe.shape))))
            rank = recipe.rank
        case 3:
            recipe = replace(recipe, rank=recipe.rank + int(rng.integers(1, 4)))
        case 4:
            rank = min(recipe.rank * int(rng.integers(2, 6)), *recipe.shape)
        case 5:
            recipe = replace(recipe, noise=1e3)
        case 6:
            rank = None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return solve(make_problem(recipe, rng), rank, **options)
