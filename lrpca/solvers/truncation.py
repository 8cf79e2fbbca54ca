"""Low-rank approximations of an estimate plus a step, at a few passes over the data each."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra.sampling import gaussian
from lrpca.core.data.observations import Observations
from lrpca.core.residuals.spectral import subspace_svd
from lrpca.kernels import Influence, Pair

# Spare columns make subspace iteration converge sooner, and show the next singular values.
OVERSAMPLING = 3
# One round from a random start says too little. Values in a cluster never settle, and need not.
_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 12
# A singular value has settled when a round raises it by under 1% of itself plus this share of σ₁.
_SETTLED_GAIN, _SLACK = 1.01, 1e-3
# A singular value under this many machine epsilons of σ₁ is rounding error.
ROUNDING = 10

Operator = Callable[[Pair], Pair]
"""A matrix A that need not be formed: it takes probes to (A @ probes.cols, Aᵀ @ probes.rows)."""


class Svd(NamedTuple):
    u: Tensor
    sigma: Tensor
    v: Tensor

    def top(self, rank: int) -> "Svd":
        return Svd(self.u[:, :rank], self.sigma[:rank], self.v[:, :rank])

    def chosen(self, keep: Tensor) -> "Svd":
        return Svd(self.u[:, keep], self.sigma[keep], self.v[:, keep])

    def factors(self) -> Pair:
        return algebra.balanced(*self)

    def value(self, index: int) -> float:
        """A singular value, counted from 0; nil beyond those that are held."""
        return self.sigma[index].item() if index < len(self.sigma) else 0.0


def thresholded(data: Observations, factors: Pair, influence: Influence) -> Operator:
    """E = Y − X − S, where `influence` is what the thresholding leaves of the residual."""
    return lambda probes: data.sweep(factors, influence, probes, data.nothing).pull


def formed(matrix: Tensor) -> Operator:
    return lambda probes: Pair(matrix @ probes.cols, matrix.T @ probes.rows)


def stepped(factors: Pair, direction: Operator, step: float = 1.0) -> Operator:
    """X + step · direction."""
    left, right = factors

    def apply(probes: Pair) -> Pair:
        moved = direction(probes)
        return Pair(
            torch.addmm(moved.rows, left, right.T @ probes.cols, beta=step),
            torch.addmm(moved.cols, right, left.T @ probes.rows, beta=step),
        )

    return apply


def full_svd(matrix: Tensor) -> Svd:
    u, sigma, vh = torch.linalg.svd(matrix, full_matrices=False)
    return Svd(u, sigma, vh.T)


def refined_svd(matrix: Operator, start: Pair, rounds: int) -> Svd:
    """Subspace iteration from the columns of `start.cols`, in two passes a round."""
    no_rows, no_cols = (side[:, :0] for side in start)
    return Svd(
        *subspace_svd(
            lambda right: matrix(Pair(no_rows, right)).rows,
            lambda left: matrix(Pair(left, no_cols)).cols,
            start.cols,
            rounds,
        )
    )


def widened(bases: Pair, width: int) -> Pair:
    """A start for `refined_svd`: `bases.cols`, cut or filled up at random to `width` columns."""
    rows, cols = bases
    width = min(width, len(rows), len(cols))
    if width <= cols.shape[1]:
        return Pair(rows, cols[:, :width])
    fresh = gaussian(len(cols), width - cols.shape[1], cols, seed=cols.shape[1])
    return Pair(rows, torch.cat([cols, fresh], 1))


def leading_svd(matrix: Operator, bases: Pair, rank: int, slack: float = _SLACK) -> Svd:
    """A few more than `rank` triplets, iterated until `rank` of them gain under `slack` · σ₁."""
    svd = refined_svd(matrix, widened(bases, rank + OVERSAMPLING), _FEWEST_ROUNDS)
    for _ in range(_MOST_ROUNDS - _FEWEST_ROUNDS):
        before, svd = svd.sigma[:rank], refined_svd(matrix, Pair(svd.u, svd.v), 1)
        if (svd.sigma[:rank] <= _SETTLED_GAIN * before + slack * before[0]).all():
            break
    return svd


def spectral_start(
    data: Observations, influence: Influence, rank: int, slack: float = _SLACK
) -> Svd:
    """The leading triplets of (Y − S) / p, where p is the share of entries observed."""
    u, sigma, v = leading_svd(thresholded(data, data.nothing, influence), data.nothing, rank, slack)
    return Svd(u, sigma / data.share, v)


def tangent_svd(matrix: Operator, bases: Pair) -> Svd:
    """The SVD of U Uᵀ A + A V Vᵀ − U Uᵀ A V Vᵀ, of rank 2r, in one pass and O((m + n) r²)."""
    u, v = bases
    along_v, along_u = matrix(bases)
    outside_u = along_v - u @ (u.T @ along_v)
    return Svd(*algebra.svd(Pair(torch.cat([u, outside_u], 1), torch.cat([along_u, v], 1))))


def over_roots(sides: Pair, sigma: Tensor) -> Pair:
    """Factors of `sides.rows` Σ⁺ `sides.cols.T`, where values lost in rounding count as 0."""
    info = torch.finfo(sigma.dtype)
    scale = sigma.where(sigma > ROUNDING * info.eps * sigma[0] + info.tiny, torch.inf).rsqrt()
    return Pair(sides.rows * scale, sides.cols * scale)


def shortened(factor: Tensor, length: float) -> Tensor:
    """`factor` with every longer row cut to this length."""
    norms = factor.norm(dim=1, keepdim=True)
    return factor * torch.where(norms > length, length / norms, 1.0)


def incoherence_of(svd: Svd) -> float:
    """The least μ with ‖Uᵢ‖² ≤ μ r / m and ‖Vⱼ‖² ≤ μ r / n for all rows i and j."""
    return max(len(b) * b.square().sum(1).max().item() for b in (svd.u, svd.v)) / len(svd.sigma)
