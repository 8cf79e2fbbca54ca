"""Low-rank approximations of an estimate plus a step, at a few passes over the data each.

A stack's triplets come from subspace iteration alone, as in `pull_svd`. Their sum is right, and U
is orthonormal, but close ones come mixed.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra.sampling import gaussian
from lrpca.core.data.observations import Observations
from lrpca.core.residuals.spectral import pull_svd, subspace_svd
from lrpca.kernels import Influence, Pair
from lrpca.kernels.scalars import Scalar, per_matrix, root
from lrpca.kernels.thin import qr

# Spare columns make subspace iteration converge sooner, and show the next singular values.
OVERSAMPLING = 3
# One round from a random start says too little. Values in a cluster never settle, and need not.
_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 12
# A stack cannot look whether they have settled. These are for a start that is already close.
STACK_ROUNDS = 3
# A singular value has settled when a round raises it by under 1% of itself plus this share of σ₁.
_SETTLED_GAIN, _SLACK = 1.01, 1e-3
# A singular value under this many machine epsilons of σ₁ is rounding error.
ROUNDING = 10

Operator = Callable[[Pair], Pair]
"""A matrix A that need not be formed: it takes probes to (A @ probes.cols, Aᵀ @ probes.rows)."""


def number(value: Tensor) -> Scalar:
    """From a reduction that has kept its last axis: a float, unless it is a stack's."""
    return value if value.ndim > 1 else value.item()


def one_for(data: Observations) -> Scalar:
    """A 1 for each matrix. `choose` among floats alone would give a stack torch's default dtype."""
    return data.share**0


def total(matrix: Tensor) -> Scalar:
    return number(matrix.sum((-2, -1))[..., None])


class Svd(NamedTuple):
    u: Tensor
    sigma: Tensor
    v: Tensor

    def top(self, rank: int) -> "Svd":
        return Svd(self.u[..., :rank], self.sigma[..., :rank], self.v[..., :rank])

    def chosen(self, keep: Tensor) -> "Svd":
        return Svd(self.u[:, keep], self.sigma[keep], self.v[:, keep])

    def factors(self) -> Pair:
        return algebra.balanced(*self)

    def bases(self) -> Pair:
        """Orthonormal, also for a stack."""
        return Pair(self.u, self.v if self.v.ndim == 2 else qr(self.v)[0])

    def value(self, index: int) -> Scalar:
        """A singular value, counted from 0; nil beyond those that are held."""
        return number(self.sigma[..., index, None]) if index < self.sigma.shape[-1] else 0.0


def thresholded(data: Observations, factors: Pair, influence: Influence) -> Operator:
    """E = Y − X − S, where `influence` is what the thresholding leaves of the residual."""
    return lambda probes: data.sweep(factors, influence, probes, data.nothing).pull


def formed(matrix: Tensor) -> Operator:
    return lambda probes: Pair(matrix @ probes.cols, matrix.mT @ probes.rows)


def product(factors: Pair) -> Operator:
    left, right = factors
    return lambda probes: Pair(left @ (right.mT @ probes.cols), right @ (left.mT @ probes.rows))


def stepped(factors: Pair, direction: Operator, step: float | Tensor = 1.0) -> Operator:
    """X + step · direction."""

    def apply(probes: Pair) -> Pair:
        kept, moved = product(factors)(probes), direction(probes)
        return Pair(kept.rows + step * moved.rows, kept.cols + step * moved.cols)

    return apply


def full_svd(matrix: Tensor) -> Svd:
    u, sigma, vh = torch.linalg.svd(matrix, full_matrices=False)
    return Svd(u, sigma, vh.T)


def refined_svd(matrix: Operator, start: Pair, rounds: int) -> Svd:
    """Subspace iteration from the columns of `start.cols`, in two passes a round."""
    no_rows, no_cols = (side[..., :0] for side in start)

    def times(right: Tensor) -> Tensor:
        return matrix(Pair(no_rows, right)).rows

    def transpose_times(left: Tensor) -> Tensor:
        return matrix(Pair(left, no_cols)).cols

    if (right := start.cols).ndim == 2:
        return Svd(*subspace_svd(times, transpose_times, right, rounds))
    for _ in range(rounds):
        left = qr(times(qr(right)[0]))[0]
        right = transpose_times(left)
    sigma = root(right.square().sum(-2))
    return Svd(left, sigma, right / sigma.unsqueeze(-2))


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
    nothing = data.nothing
    if data.stacked:
        u, sigma, v = pull_svd(data, nothing, influence, rank + 1)
    else:
        u, sigma, v = leading_svd(thresholded(data, nothing, influence), nothing, rank, slack)
    return Svd(u, sigma / data.share, v)


def tangent_svd(matrix: Operator, bases: Pair, spare: bool = False) -> Svd:
    """The SVD of U Uᵀ A + A V Vᵀ − U Uᵀ A V Vᵀ, of rank 2r, in one pass and O((m + n) r²).

    A stack gets the leading r triplets, and one more if `spare`.
    """
    u, v = bases
    along_v, along_u = matrix(bases)
    outside_u = along_v - u @ (u.mT @ along_v)
    factors = Pair(torch.cat([u, outside_u], -1), torch.cat([along_u, v], -1))
    if u.ndim == 2:
        return Svd(*algebra.svd(factors))
    start = torch.cat([along_u, v.sum(-1, keepdim=True)], -1) if spare else along_u
    return refined_svd(product(factors), Pair(u, start), STACK_ROUNDS)


def over_roots(sides: Pair, sigma: Tensor) -> Pair:
    """Factors of `sides.rows` Σ⁺ `sides.cols.T`, where values lost in rounding count as 0."""
    info = torch.finfo(sigma.dtype)
    scale = sigma.where(sigma > ROUNDING * info.eps * sigma[0] + info.tiny, torch.inf).rsqrt()
    return Pair(sides.rows * scale, sides.cols * scale)


def shortened(factor: Tensor, energy: Scalar) -> Tensor:
    """`factor`, of n rows, with every longer row cut to the length √(energy / n)."""
    most = per_matrix(energy / factor.shape[-2])
    return factor * (most / factor.square().sum(-1, keepdim=True).clamp_min(most)).sqrt()


def incoherence_of(svd: Svd) -> Scalar:
    """The least μ with ‖Uᵢ‖² ≤ μ r / m and ‖Vⱼ‖² ≤ μ r / n for all rows i and j."""
    shares = torch.cat([b.shape[-2] * b.square().mean(-1) for b in svd.bases()], -1)
    return number(shares.amax(-1, keepdim=True).clamp_min(1))
