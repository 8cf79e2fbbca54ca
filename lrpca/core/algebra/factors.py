"""Algebra on a matrix held as `factors.rows @ factors.cols.T`, at a cost linear in m + n."""

import math

import numpy as np
import torch
from torch import Tensor

from lrpca.kernels import Pair
from lrpca.kernels.backends import is_cpu_thin
from lrpca.kernels.reference.gram import eased, in_double, inverse
from lrpca.kernels.scalars import Scalar, at_least, scalar
from lrpca.kernels.thin import compare

# The most numbers to spend on a Gram matrix for every line.
MOST_GRAM_ENTRIES = 1 << 26
# A change under this share of its parts' sizes has lost too many digits to cancellation.
_CANCELLED = 1e-2


def rank_of(factors: Pair) -> int:
    return factors.rows.shape[1]


def rms(factors: Pair) -> float:
    """The root mean square of the entries."""
    return float(rms_scalar(factors))


def rms_scalar(factors: Pair) -> Scalar:
    if rank_of(factors) == 0:
        return 0.0
    if is_cpu_thin(factors.rows):
        return Change(factors).size
    return scalar(
        _rms_of_energy((in_double(factors.rows) * in_double(factors.cols)).sum(), factors)
    )


def _rms_of_energy(energy: Scalar, factors: Pair) -> Scalar:
    return (at_least(energy, 0.0) / (factors.rows.shape[0] * factors.cols.shape[0])) ** 0.5


def _difference(new: Pair, old: Pair) -> Pair:
    """Factors of `new - old`, built from the steps so that a small change does not cancel away."""
    if rank_of(new) != rank_of(old):
        return joined(new, Pair(-old.rows, old.cols))
    return joined(Pair(new.rows - old.rows, new.cols), Pair(old.rows, new.cols - old.cols))


def rough_distance(new: Pair, old: Pair) -> Scalar:
    """`distance`, with no wait for a device and no care for steps that cancel."""
    return rms_scalar(_difference(new, old))


class Change:
    """A step between two estimates. Its numbers together cost one wait for a device."""

    size: float
    """The root mean square of the entries of `new`."""
    distance: float
    """That of `new - old`, however either is rotated."""

    def __init__(self, new: Pair, old: Pair | None = None) -> None:
        alike = old and old.rows.shape == new.rows.shape and old.rows.dtype is new.rows.dtype
        before = old if alike else None
        energy, change, uncancelled, self._weakest = compare(new, before)
        self.size = self.distance = _rms_of_energy(energy, new)
        if old is not None and rank_of(old) and math.isfinite(energy):
            # The steps were rounded, which matters only if they nearly cancel.
            sure = before is not None and change >= (_CANCELLED * uncancelled) ** 2
            self.distance = _rms_of_energy(change, new) if sure else _careful_distance(new, old)

    @property
    def weakest(self) -> float:
        """The smallest singular value of `new`."""
        if isinstance(self._weakest, float):
            return self._weakest
        return math.sqrt(max(np.linalg.eigvals(np.nan_to_num(self._weakest)).real.min(), 0.0))


def weakest(factors: Pair) -> float:
    return Change(factors).weakest


def distance(new: Pair, old: Pair) -> float:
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
    root = sigma.clamp_min(torch.finfo(sigma.dtype).tiny).sqrt()
    return Pair(u * root, v * root)


def precondition(gradient: Tensor, factor: Tensor) -> Tensor:
    """`gradient @ inverse(factor.T @ factor)`, finite even if the factor has lost rank."""
    return gradient @ inverse(factor.T @ factor)


def solve(grams: Tensor, targets: Tensor) -> Tensor:
    """Row k is `inverse(grams[k]) @ targets[k]`, or zeros where rounding leaves no inverse."""
    solution, singular = torch.linalg.solve_ex(eased(grams), targets[:, :, None])
    return solution[:, :, 0].masked_fill(singular[:, None] > 0, 0.0)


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
    if rank_of(factors) == 0:
        return factors
    return Pair(factors.rows * gain.rows.unsqueeze(1), factors.cols * gain.cols.unsqueeze(1))


def unscaled(factors: Pair, gain: Pair) -> Pair:
    return Pair(factors.rows / gain.rows.unsqueeze(1), factors.cols / gain.cols.unsqueeze(1))


def reciprocal(gain: Pair) -> Pair:
    return Pair(gain.rows.reciprocal(), gain.cols.reciprocal())


def joined(first: Pair, second: Pair) -> Pair:
    """The factors of the sum of two products."""
    if rank_of(first) == 0:
        return second
    return Pair(torch.cat([first.rows, second.rows], 1), torch.cat([first.cols, second.cols], 1))


def with_gaps(lines: Tensor, keep: Tensor) -> Tensor:
    """`lines` at the places where `keep` is True, and NaN at the others."""
    return lines.new_full((len(keep), *lines.shape[1:]), torch.nan).index_put((keep,), lines)
