"""Random problems as in appendix C.1 of Cai, Liu and Yin (2021)."""

import math
from numbers import Integral, Real

import numpy as np
import torch

from lrpca.kernels import Pair
from lrpca.training.problem import Problem, ProblemSource


def synthetic_problem(
    size: int | tuple[int, int] = 1000,
    rank: int = 5,
    density: float = 0.1,
    *,
    seed: int | np.random.Generator = 0,
    dtype: torch.dtype = torch.float32,
) -> Problem:
    """Y = L Rᵀ + S, square of side `size` or of that shape.

    A factor with n rows is Gaussian with variance 1/n. Exactly a share `density` of the entries of
    S, chosen at random, are uniform within ± the mean magnitude of the entries of L Rᵀ.
    """
    m, n = size if isinstance(size, tuple | list) else (size, size)
    _check(m, n, rank, density)
    rng = np.random.default_rng(seed)
    left, right = (
        torch.from_numpy(rng.standard_normal((length, rank)) / math.sqrt(length)).to(dtype)
        for length in (m, n)
    )
    Y = left @ right.T
    bound = torch.linalg.vector_norm(Y, 1, dim=1).double().sum().item() / (m * n)
    places = rng.choice(m * n, round(density * m * n), replace=False, shuffle=False)
    Y.numpy().reshape(-1)[places] += rng.uniform(-bound, bound, len(places))
    return Problem(Y, Pair(left, right), rank)


class SyntheticProblems(ProblemSource):
    """A fresh square problem at every draw, in float64: ten layers go past float32's precision."""

    def __init__(self, size: int, rank: int, density: float) -> None:
        _check(size, size, rank, density)
        self.size, self.rank, self.density = size, rank, density

    def draw(self, rng: np.random.Generator) -> Problem:
        return synthetic_problem(self.size, self.rank, self.density, seed=rng, dtype=torch.float64)


def _check(m: int, n: int, rank: int, density: float) -> None:
    if not all(isinstance(side, Integral) and side > 0 for side in (m, n)):
        raise ValueError(f"the size must be in whole numbers above 0, got {m!r} × {n!r}")
    if not (isinstance(rank, Integral) and 1 <= rank <= min(m, n)):
        raise ValueError(f"the rank of a {m} × {n} matrix is from 1 to {min(m, n)}, got {rank!r}")
    if not (isinstance(density, Real) and 0 <= density <= 1):
        raise ValueError(f"density is the share of outliers, from 0 to 1, got {density!r}")
