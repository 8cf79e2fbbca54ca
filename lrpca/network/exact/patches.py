"""Telling a patch of outliers from a component.

A patch of one value has rank 1, so a spectrum cannot tell them apart. But the patch is zero in
most rows and in most columns, and sparse is what an outlier means.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra.sampling import spread_indices
from lrpca.kernels import Pair
from lrpca.kernels.scalars import beside
from lrpca.kernels.thin import qr

# A sparse direction is sought on this many lines, from this many of them as starts.
_SAMPLE, _STARTS = 512, 8
# Of inverse iteration, which stands in for the least eigenvector.
_INVERSE_ROUNDS = 2
# Among fewer lines for each component, some direction is sparse by chance.
_LINES_PER_RANK = 10
# The search narrows its window round by round. From a good start it takes the last few rounds only.
WIDTHS: tuple[float, ...] = (0.6, 0.5, 0.4, 0.3, 0.3, 0.2)
LAST_ROUNDS = 4
# The median magnitude of a sparse direction, over its rms. A Gaussian one has 0.67.
SPARSE = 0.25
# Patches that cover more of the matrix are its pattern.
_LARGEST_AREA = 0.15
# Entries under this share of a direction's large ones count as zeros.
_FAINT = 0.1


def without_patches(factors: Pair) -> Pair:
    """The factors less any patches, unless patches are what the matrix is mostly made of.

    A stack is left as it is. Those of its matrices that `may_hold_patches` are solved alone.
    """
    rank = algebra.rank_of(factors)
    if factors.rows.ndim > 2 or not _can_tell(factors):
        return factors
    rest, area = factors, 0.0
    while (found := _find_patch(Pair(*(f.detach() for f in rest)))) is not None:
        to_left, to_right, (down, across) = found
        rest = Pair(rest.rows @ to_left, rest.cols @ to_right)
        # Patches that share lines come out mixed, so their extents would add up to too much.
        area, extent = area + _bulk(down) * _bulk(across), _extent(down) * _extent(across)
        if max(area, extent) > _LARGEST_AREA or 2 * algebra.rank_of(rest) < rank:
            return factors
    return rest


def may_hold_patches(factors: Pair) -> Tensor:
    """For each matrix of a stack: whether some direction is sparse, and its partner too."""
    found = torch.zeros_like(factors.rows[:, 0, :1], dtype=torch.bool)
    for own, other in (factors, factors.swap()) if _can_tell(factors) else ():
        directions, sparse = _directions(own)
        if len(some := sparse.any(1).nonzero()[:, 0]):
            partners = _directions(other[some], (own.mT @ own @ directions)[some])[1]
            found[some] |= (sparse[some] & partners).any(1, keepdim=True)
    return found


def _can_tell(factors: Pair) -> bool:
    lines = min(_SAMPLE, *(factor.shape[-2] for factor in factors))
    return 2 <= algebra.rank_of(factors) <= lines / _LINES_PER_RANK


def _find_patch(factors: Pair) -> tuple[Tensor, Tensor, Pair] | None:
    """Matrices that take one patch out of the left and right factors, and its own two vectors."""
    rank = algebra.rank_of(factors)
    if rank < 2:
        return None
    left_gram, right_gram = (factor.T @ factor for factor in factors)
    lefts, rights = (_sparse_directions(factor) for factor in factors)
    if not lefts.shape[1] + rights.shape[1]:
        return None
    # A direction found on either side says where to look on the other.
    lefts, rights = (
        _sparse_directions(factors.rows, torch.cat([lefts, right_gram @ rights], 1)),
        _sparse_directions(factors.cols, torch.cat([rights, left_gram @ lefts], 1)),
    )
    if not lefts.shape[1] * rights.shape[1]:
        return None
    # With u = L a and v = R b, taking u vᵀ / (a · b) away lowers the rank by one. If u and v belong
    # together, that leaves less than there was.
    overlap = lefts.T @ rights
    cross = (left_gram @ lefts).T @ (right_gram @ rights)
    sizes = [(d * (g @ d)).sum(0) for d, g in ((lefts, left_gram), (rights, right_gram))]
    saving = (2 * cross / overlap - torch.outer(*sizes) / overlap**2).nan_to_num(-1.0)
    i, j = divmod(int(saving.argmax()), saving.shape[1])
    if saving[i, j] <= 0:
        return None
    a, b = lefts[:, i], rights[:, j]
    identity = torch.eye(rank, dtype=a.dtype, device=a.device)
    core = identity - torch.outer(a, b) / overlap[i, j]
    kept = torch.linalg.svd(core).Vh[:-1].T
    return core @ kept, kept, Pair(factors.rows @ a, factors.cols @ b)


def _sparse_directions(factor: Tensor, starts: Tensor | None = None) -> Tensor:
    """Coefficients c, one a column, for which `factor @ c` is mostly near zero."""
    directions, sparse = _directions(factor, starts)
    return directions[:, sparse]


def _directions(factor: Tensor, starts: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The sparsest direction near each of `starts`, and whether that is sparse.

    By reweighted least squares on the sum of log(1 + (entry / width)²). With no `starts`, they are
    the lines with the most leverage, as those of a patch have.
    """
    picked = beside(factor, spread_indices(factor.shape[-2], _SAMPLE))
    basis, triangle = qr(factor.index_select(-2, picked))
    basis = basis * len(picked) ** 0.5
    if starts is None:
        most = basis.square().sum(-1, keepdim=True).topk(_STARTS, -2).indices
        directions, widths = basis.take_along_dim(most, -2), WIDTHS
    else:
        directions, widths = (triangle @ starts).mT, WIDTHS[-LAST_ROUNDS:]
    products, directions = algebra.outer_products(basis), normalize(directions, dim=-1)
    for width in widths:
        weights = (directions @ basis.mT).square_().add_(width**2).reciprocal_()
        grams = weights @ products
        for _ in range(_INVERSE_ROUNDS):
            directions = algebra.solve(grams, directions)
        directions = normalize(directions, dim=-1, eps=torch.finfo(basis.dtype).tiny)
    sparse = 2 * ((directions @ basis.mT).abs_() < SPARSE).sum(-1) >= len(picked)
    return torch.linalg.solve_triangular(triangle, directions.mT, upper=True), sparse


def _bulk(vector: Tensor) -> float:
    """The share of the entries that would carry the vector if they were of one size."""
    squares = (vector / vector.abs().max()).square()
    return (squares.mean() ** 2 / squares.square().mean()).item()


def _extent(vector: Tensor) -> float:
    """The share of the entries that are not as good as zero."""
    squares = (vector / vector.abs().max()).square()
    level = squares.square().sum() / squares.sum()
    return (squares > _FAINT**2 * level).float().mean().item()
