"""Random problems of many kinds, on which the default network is trained and judged."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from lrpca.kernels import Pair
from lrpca.training.problem import Problem, ProblemSource


@dataclass(frozen=True)
class Recipe:
    """The defaults are the paper's kind of problem. Sizes are relative to the typical entry."""

    shape: tuple[int, int] = (1000, 1000)
    rank: int = 5
    density: float = 0.1
    size: float = 1.0
    """Outliers are uniform up to this many times the mean magnitude of the entries."""
    one_sign: bool = False
    block: int = 1
    """Outliers come in squares of this side, each of one value."""
    condition: float | None = None
    levels: int | None = None
    """The factors take only this many values, from 0 up, in place of Gaussian ones."""
    mean: float = 0.0
    """A constant added to every entry. It is one of the `rank` components."""
    noise: float = 0.0
    observed: float = 1.0
    scale: float = 1.0


@dataclass(frozen=True, kw_only=True)
class MixedProblem(Problem):
    noise: torch.Tensor
    corrupted: torch.Tensor


def make_problem(
    recipe: Recipe, seed: int | np.random.Generator, dtype: torch.dtype = torch.float32
) -> MixedProblem:
    rng = np.random.default_rng(seed)
    left, right = _factors(recipe, rng)
    corrupted, outliers = _outliers(recipe, rng)
    low_rank = left @ right.T
    typical = np.abs(low_rank - recipe.mean).mean()
    noise = recipe.noise * rng.standard_normal(recipe.shape) if recipe.noise else np.zeros(1)
    data = (low_rank + recipe.size * typical * outliers + noise) * recipe.scale
    mask = None
    if recipe.observed < 1:
        mask = torch.from_numpy(rng.random(recipe.shape) < recipe.observed)
    return MixedProblem(
        Y=torch.from_numpy(data).to(dtype),
        truth=Pair(torch.from_numpy(left * recipe.scale), torch.from_numpy(right)),
        rank=recipe.rank,
        mask=mask,
        noise=torch.from_numpy(noise * recipe.scale),
        corrupted=torch.from_numpy(corrupted),
    )


def _factors(recipe: Recipe, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Factors of a matrix whose entries have a deviation of about 1 around `recipe.mean`."""
    m, n = recipe.shape
    rank = recipe.rank - bool(recipe.mean)
    left, right = rng.standard_normal((m, rank)), rng.standard_normal((n, rank))
    sigma = np.ones(rank)
    if recipe.levels is not None:
        top = recipe.levels - 1
        left, right = (rng.integers(0, recipe.levels, (k, rank)) * 1.7 / top for k in (m, n))
    if recipe.condition is not None:
        left, right = np.linalg.qr(left).Q * math.sqrt(m), np.linalg.qr(right).Q * math.sqrt(n)
        sigma = np.geomspace(1, 1 / recipe.condition, rank)
    left = left * sigma / np.linalg.norm(sigma)
    if recipe.mean:
        return np.c_[left, np.full(m, recipe.mean)], np.c_[right, np.ones(n)]
    return left, right


def _outliers(recipe: Recipe, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    low = 0.0 if recipe.one_sign else -1.0
    if recipe.block == 1:
        corrupted = rng.random(recipe.shape) < recipe.density
        return corrupted, corrupted * rng.uniform(low, 1.0, recipe.shape)
    values, side = np.zeros(recipe.shape), recipe.block
    count = math.ceil(-math.log1p(-recipe.density) * values.size / side**2)
    for row, col in rng.integers(0, np.subtract(recipe.shape, side - 1), (count, 2)):
        values[row : row + side, col : col + side] = rng.uniform(low, 1.0)
    return values != 0, values


class MixedProblems(ProblemSource):
    """Shapes, ranks, densities, outlier sizes and signs, conditioning, noise and gaps all vary.

    Args:
        entries: The fewest and the most entries of a matrix.
    """

    def __init__(self, entries: tuple[int, int] = (4_000, 1_000_000)) -> None:
        self.entries = entries

    def draw(self, rng: np.random.Generator) -> Problem:
        while True:
            problem = make_problem(self.recipe(rng), rng)
            if problem.mask is None or (problem.mask.any(0).all() and problem.mask.any(1).all()):
                return problem

    def recipe(self, rng: np.random.Generator) -> Recipe:
        def between(low: float, high: float) -> float:
            return math.exp(rng.uniform(math.log(low), math.log(high)))

        def sometimes(chance: float) -> bool:
            return rng.random() < chance

        # Large matrices are the commoner use, so of two sizes the larger is taken.
        entries = max(between(*self.entries), between(*self.entries))
        short = max(30, round(math.sqrt(entries / between(1, 100 if sometimes(0.25) else 3))))
        long = max(short, round(entries / short))
        observed = rng.uniform(max(0.15, 25 / short), 1) if sometimes(0.2) else 1.0
        rank = int(between(1, min(25, max(2, short * observed / 7))))
        # Leave each line several times more clean entries than it has unknowns.
        heaviest = max(0.1, 1 - (25 + 8 * rank) / (short * observed))
        density = rng.uniform(0.02, min(heaviest, 0.35))
        size = between(0.2, 20) if sometimes(0.85) else between(20, 1e6)
        if sometimes(0.3):
            density, size = rng.uniform(heaviest / 2, heaviest), between(0.5, 3)
        elif sometimes(0.15):  # Small, of a high rank, and with few outliers or none.
            short, observed = int(between(15, 80)), 1.0
            long, rank = int(short * between(1, 4)), int(short * rng.uniform(0.15, 0.45))
            density = rng.uniform(0, 0.02) * sometimes(0.5)
        light = density < 0.25
        return Recipe(
            shape=(long, short) if sometimes(0.5) else (short, long),
            rank=rank,
            density=density,
            size=size,
            one_sign=light and sometimes(0.3),
            block=round(between(3, short / 6)) if light and short > 24 and sometimes(0.25) else 1,
            condition=between(2, 300) if sometimes(0.2) else None,
            levels=int(between(3, 30)) if light and sometimes(0.2) else None,
            mean=between(1, 300) if rank > 1 and sometimes(0.15) else 0.0,
            noise=between(1e-3, 0.3) if density < 0.5 and sometimes(0.3) else 0.0,
            observed=observed,
        )
