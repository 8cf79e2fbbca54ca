"""Seeded samples of indices. They repeat from run to run and leave the global generators alone."""

from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

# Small draws are kept, since making them again would show in a small solve.
_MOST_REMEMBERED = 1 << 17


def spread_indices(length: int, size: int, turn: int = 0) -> Tensor:
    """`size` distinct indices, one from each of `size` equal stretches of `range(length)`."""
    if size >= length:
        return torch.arange(length, device="cpu")
    return torch.from_numpy(_spread(length, size, turn).copy())


@lru_cache(maxsize=16)
def _spread(length: int, size: int, turn: int) -> np.ndarray:
    edges = np.arange(size + 1) * length // size
    return np.random.default_rng([length, turn]).integers(edges[:-1], edges[1:])


@lru_cache(maxsize=8)
def _scattered(m: int, n: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    if m * n <= size:
        return np.divmod(np.arange(m * n), n)
    # Each pair of draws is used both ways round, so a transposed matrix gets the same entries.
    draws = np.random.default_rng(0).random((2, size // 2))
    flat = (draws.ravel() * m).astype(np.int64) * n + (draws[::-1].ravel() * n).astype(np.int64)
    return np.divmod(np.sort(flat), n)


def scattered_entries(m: int, n: int, size: int) -> tuple[Tensor, Tensor]:
    """Rows and columns of `size` entries of an m × n matrix, or of all if it has no more."""
    rows, cols = _scattered(m, n, size)
    return torch.from_numpy(rows), torch.from_numpy(cols)


def scrambled(count: int, seed: int, device: torch.device) -> Tensor:
    """Evenly scattered numbers from 0 up to 1, by a hash in torch alone, which can be traced."""
    words = torch.arange(count, device=device) + (seed + 1) * 0x9E3779B
    for _ in range(3):
        words = (words ^ (words >> 16)) * 0x45D9F3B % 2**32
    return (words >> 8) / 2**24


def gaussian(length: int, width: int, like: Tensor, seed: int = 0) -> Tensor:
    """Standard normal numbers with the dtype and device of `like`."""
    draw = _remembered_normal if length * width <= _MOST_REMEMBERED else _normal
    return torch.from_numpy(draw(length, width, seed)).to(like, copy=True, non_blocking=True)


def _normal(length: int, width: int, seed: int) -> np.ndarray:
    return np.random.default_rng([length, seed]).standard_normal((length, width), np.float32)


_remembered_normal = lru_cache(maxsize=8)(_normal)
