"""Algebra on a matrix held as `factors.rows @ factors.cols.T`, at a cost linear in m + n.

All but `svd` and `with_gaps` also take a stack of such pairs.
"""

import math

import torch
from torch import Tensor

from lrpca.kernels import Pair
from lrpca.kernels.backends import is_cpu_no_grad, is_cpu_thin
from lrpca.kernels.reference.gram import grams_from, in_double, inverse
from lrpca.kernels.scalars import Scalar, on_host, root, scalar
from lrpca.kernels.thin import compare, solve

__all__ = ["grams_from", "solve"]

# The most numbers to spend on a Gram matrix for every line.
MOST_GRAM_ENTRIES = 1 << 26
# A change under this share of its parts' sizes has lost too many digits to cancellation.
_CANCELLED = 1e-2


def rank_of(factors: Pair) -> int:
    return factors.rows.shape[-1]


def rms(factors: Pair) -> Scalar:
    """The root mean square of the entries, on the host."""
    return on_host(rms_scalar(factors))[0]


def rms_scalar(factors: Pair) -> Scalar:
    """`rms`, with no wait for a device. A stack's has a gradient."""
    if rank_of(factors) == 0:
        return 0.0
    if is_cpu_thin(factors.rows) and (factors.rows.ndim == 2 or is_cpu_no_grad(*factors)):
        return _rms_of_energy(compare(factors, None)[0], factors)
    energies = in_double(factors.rows) * in_double(factors.cols)
    return _rms_of_energy(scalar(energies.flatten(-2).sum(-1, True)), factors)


def _rms_of_energy(energy: Scalar, factors: Pair) -> Scalar:
    return _like(factors, root(energy / (factors.rows.shape[-2] * factors.cols.shape[-2])))


def _like(factors: Pair, value: Scalar) -> Scalar:
    return value.to(factors.rows.dtype) if isinstance(value, Tensor) else value


def _difference(new: Pair, old: Pair) -> Pair:
    """Factors of `new - old`, built from the steps so that a small change does not cancel away."""
    if rank_of(new) != rank_of(old):
        return joined(new, Pair(-old.rows, old.cols))
    return joined(Pair(new.rows - old.rows, new.cols), Pair(old.rows, new.cols - old.cols))


def rough_distance(new: Pair, old: Pair) -> Scalar:
    """`distance`, with no wait for a device and no care for steps that cancel."""
    return rms_scalar(_difference(new, old))


class Change:
    """A step between two estimates.

    For one matrix, its numbers together cost one wait for a device. A stack's stay where they are.
    """

    size: Scalar
    """The root mean square of the entries of `new`."""
    distance: Scalar
    """That of `new - old`, however either is rotated."""
    weakest: Scalar
    """The smallest singular value of `new`."""

    def __init__(self, new: Pair, old: Pair | None = None) -> None:
        alike = old and old.rows.shape == new.rows.shape and old.rows.dtype is new.rows.dtype
        before, is_one = old if alike else None, new.rows.ndim == 2
        found = compare(new, before) if rank_of(new) else (0.0,) * 4
        energy, change, uncancelled, weakest = on_host(*found) if is_one else found
        self.size, self.weakest = _rms_of_energy(energy, new), _like(new, weakest)
        self.distance = self.size if before is None else _rms_of_energy(change, new)
        if is_one and old is not None and rank_of(old) and math.isfinite(energy):
            # The steps were rounded, which matters only if they nearly cancel.
            sure = before is not None and change >= (_CANCELLED * uncancelled) ** 2
            self.distance = self.distance if sure else _careful_distance(new, old)


def weakest(factors: Pair) -> Scalar:
    return on_host(Change(factors).weakest)[0]


def distance(new: Pair, old: Pair) -> Scalar:
    return Change(new, old).distance


@torch.no_grad()
def _careful_distance(new: Pair, old: Pair) -> float:
    """Gram matrices lose half the digits to cancellation; a QR factor keeps them."""
    left, right = _difference(*(Pair(f.rows.double(), f.cols.double()) for f in (new, old)))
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
    half = root(sigma).unsqueeze(-2)
    return Pair(u * half, v * half)


def precondition(gradient: Tensor, factor: Tensor) -> Tensor:
    """`gradient @ inverse(factor.T @ factor)`, finite even if the factor has lost rank."""
    return gradient @ inverse(factor.mT @ factor)


def outer_products(factor: Tensor) -> Tensor:
    """The upper triangle of each row's outer product with itself: features that sum to Grams."""
    first, second = torch.triu_indices(rank := factor.shape[-1], rank, device=factor.device)
    return factor.index_select(-1, first) * factor.index_select(-1, second)


def packed(gram: Tensor) -> Tensor:
    """The upper triangle of a symmetric matrix, as a row like those of `outer_products`."""
    first, second = torch.triu_indices(rank := gram.shape[-1], rank, device=gram.device)
    return gram.flatten(-2).index_select(-1, first * rank + second).unsqueeze(-2)


def centred(factors: Pair) -> Pair:
    """The factors of the product less the means of its rows and columns."""
    return Pair(*(factor - factor.mean(-2, keepdim=True) for factor in factors))


def scaled(factors: Pair, gain: Pair) -> Pair:
    """The factors of the product with its rows and columns multiplied by `gain`."""
    if rank_of(factors) == 0:
        return factors
    return Pair(factors.rows * gain.rows.unsqueeze(-1), factors.cols * gain.cols.unsqueeze(-1))


def unscaled(factors: Pair, gain: Pair) -> Pair:
    return Pair(factors.rows / gain.rows.unsqueeze(-1), factors.cols / gain.cols.unsqueeze(-1))


def reciprocal(gain: Pair) -> Pair:
    return Pair(gain.rows.reciprocal(), gain.cols.reciprocal())


def joined(first: Pair, second: Pair) -> Pair:
    """The factors of the sum of two products."""
    if rank_of(first) == 0:
        return second
    return Pair(torch.cat([first.rows, second.rows], -1), torch.cat([first.cols, second.cols], -1))


def with_gaps(lines: Tensor, keep: Tensor) -> Tensor:
    """`lines` at the places where `keep` is True, and NaN at the others."""
    return lines.new_full((len(keep), *lines.shape[1:]), torch.nan).index_put((keep,), lines)
