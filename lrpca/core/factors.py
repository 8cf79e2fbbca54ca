"""Algebra on a matrix held as `factors.rows @ factors.cols.T`, at a cost linear in m + n."""

import math

import numpy as np
import torch
from torch import Tensor

from lrpca.kernels import Pair
from lrpca.kernels.factors_cpu import gram


def rank_of(factors: Pair) -> int:
    return factors.rows.shape[1]


def rms(factors: Pair) -> float:
    """The root mean square of the entries."""
    return _rms_and_bound(factors)[0]


def _rms_and_bound(factors: Pair) -> tuple[float, float]:
    """The second is what the first would be if no components cancelled."""
    energies = gram(factors.rows) * gram(factors.cols) / (len(factors.rows) * len(factors.cols))
    return math.sqrt(max(energies.sum(), 0.0)), float(np.sqrt(energies.diagonal()).sum())


def _difference(new: Pair, old: Pair) -> Pair:
    """Factors of `new - old`, built from the steps so that a small change does not cancel away."""
    if rank_of(new) != rank_of(old):
        return joined(new, Pair(-old.rows, old.cols))
    return joined(Pair(new.rows - old.rows, new.cols), Pair(old.rows, new.cols - old.cols))


@torch.no_grad()
def distance(new: Pair, old: Pair) -> float:
    """The root mean square of the entries of `new - old`, however either is rotated."""
    quick, bound = _rms_and_bound(_difference(new, old))
    # The steps were rounded, which matters only if they nearly cancel.
    if quick >= 1e-2 * bound:
        return quick
    left, right = _difference(*(Pair(f.rows.double(), f.cols.double()) for f in (new, old)))
    # Gram matrices lose half the digits to cancellation; a QR factor keeps them.
    short, long = sorted((left, right), key=len)
    core = long @ torch.linalg.qr(short, mode="r").R.T
    return core.norm().item() / math.sqrt(len(left) * len(right))


def svd(factors: Pair) -> tuple[Tensor, Tensor, Tensor]:
    """U, σ and V of the product, with σ falling."""
    (q_left, r_left), (q_right, r_right) = (torch.linalg.qr(factor) for factor in factors)
    u, sigma, vh = torch.linalg.svd(r_left @ r_right.T, full_matrices=False)
    return q_left @ u, sigma, q_right @ vh.T


def balanced(u: Tensor, sigma: Tensor, v: Tensor) -> Pair:
    """U √σ and V √σ."""
    root = sigma.clamp_min(torch.finfo(sigma.dtype).tiny).sqrt()
    return Pair(u * root, v * root)


def precondition(gradient: Tensor, factor: Tensor) -> Tensor:
    """`gradient @ inverse(factor.T @ factor)`, finite even if the factor has lost rank."""
    return gradient @ inverse(factor.T @ factor)


def inverse(matrix: Tensor) -> Tensor:
    """The inverse of one or many Gram matrices, each eased away from singular."""
    return torch.linalg.inv_ex(_eased(matrix)).inverse


def solve(grams: Tensor, targets: Tensor) -> Tensor:
    """Row k is `inverse(grams[k]) @ targets[k]`."""
    return torch.linalg.solve_ex(_eased(grams), targets[:, :, None]).result[:, :, 0]


def _eased(matrix: Tensor) -> Tensor:
    info = torch.finfo(matrix.dtype)
    diagonal = matrix.detach().diagonal(dim1=-2, dim2=-1)
    least = diagonal.sum(-1, keepdim=True).mul_(info.eps**2).add_(info.tiny**0.5)
    return matrix + torch.diag_embed(least.add(diagonal, alpha=4 * info.eps))


def leverage(factor: Tensor) -> Tensor:
    """The squared row norms of an orthonormal basis of the factor's columns."""
    return (precondition(factor, factor) * factor).sum(1)


def outer_products(factor: Tensor) -> Tensor:
    """The upper triangle of each row's outer product with itself: features that sum to Grams."""
    first, second = torch.triu_indices(factor.shape[1], factor.shape[1], device=factor.device)
    return factor[:, first] * factor[:, second]


def grams_from(sums: Tensor, rank: int) -> Tensor:
    """The symmetric matrices whose upper triangles are the rows of `sums`."""
    first, second = torch.triu_indices(rank, rank, device=sums.device)
    position = first.new_empty(rank, rank)
    position[first, second] = position[second, first] = torch.arange(len(first), device=sums.device)
    return sums[:, position]


def scaled(factors: Pair, gain: Pair) -> Pair:
    """The factors of the product with its rows and columns multiplied by `gain`."""
    return Pair(factors.rows * gain.rows.unsqueeze(1), factors.cols * gain.cols.unsqueeze(1))


def reciprocal(gain: Pair) -> Pair:
    return Pair(gain.rows.reciprocal(), gain.cols.reciprocal())


def joined(first: Pair, second: Pair) -> Pair:
    """The factors of the sum of two products."""
    return Pair(torch.cat([first.rows, second.rows], 1), torch.cat([first.cols, second.cols], 1))
