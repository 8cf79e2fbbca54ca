"""A tensor of low multilinear rank: the exact layers and their audit, on an unfolding."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lrpca.core.algebra.sampling import spread_indices
from lrpca.core.driver.solve import solve
from lrpca.core.errors import hushed
from lrpca.core.fit import Fit
from lrpca.core.result import fit_of
from lrpca.core.tolerance import DEFAULT_TOL, WINDOW
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.covariance.layers import trust_in
from lrpca.tensor.modes import along_all
from lrpca.tensor.ranks import components, rank_above_noise, rank_within
from lrpca.tensor.result import TensorFit

# A sample is tried first. It has so many slices of the longest axis, each of so many cells.
_SAMPLED_SLICES, _SAMPLED_CELLS = 128, 1024
# For each unfolding. A low rank shows in under 30 layers.
_LAYERS, _MOST_UNFOLDINGS = 40, 4
# Of the fit's deviation. With less noise, a fit that is not exact has missed only a few lines.
_FAINT = 1e-3
# In tolerances: what an exact fit may have beyond its ranks, and how far two may differ.
_SLACK, _AGREEMENT = 2.0, 5.0
# Each takes the error at the outliers down to their share. And the parts that it works in.
_PROJECTIONS, _PARTS = 4, 16


class _Unfolded(NamedTuple):
    """The fit of a tensor as a matrix, whose rows are the first `split` axes of `order`."""

    fit: Fit
    shape: torch.Size
    order: list[int]
    split: int

    def folded(self, matrix: Tensor) -> Tensor:
        moved = matrix.view([self.shape[axis] for axis in self.order])
        return moved.permute([self.order.index(axis) for axis in range(len(self.shape))])

    def cores(self) -> list[tuple[Tensor, int]]:
        """For each axis, a small tensor with the fit's spectrum along it, and that axis in it."""
        factors = self.fit.factors if self.fit.rank else self.fit.data.filled(0.0, 1)
        groups = self.order[: self.split], self.order[self.split :]
        found: dict[int, tuple[Tensor, int]] = {}
        for own, other, axes in zip(factors, factors[::-1], groups, strict=True):
            # An orthonormal basis in place of the other factor leaves these spectra as they are.
            core = own.double() @ torch.linalg.qr(other.double()).R.T
            core = core.view(*(self.shape[axis] for axis in axes), -1)
            found |= {axis: (core, place) for place, axis in enumerate(axes)}
        return [found[axis] for axis in range(len(self.shape))]

    def has_lone_axis(self) -> bool:
        """Otherwise the audit needs a second opinion, from another unfolding.

        It takes the lines to be in general position. With several axes on each side they are not,
        and a wrong fit can match half of the cells.
        """
        return self.split in (1, len(self.shape) - 1)

    def agrees_with(self, other: "_Unfolded") -> bool:
        own, theirs = (each.folded(each.fit.low_rank()) for each in (self, other))
        return bool(own.dist(theirs) <= _AGREEMENT * DEFAULT_TOL * own.norm())

    def is_nearly_exact(self) -> bool:
        """Ties, too, can be matched without any noise, and do not count."""
        fit = self.fit
        return not fit.data.repeats and fit.noise < _FAINT * fit.low_rank().std().item()


def recover(network: AdaptiveNetwork, values: Tensor) -> TensorFit | None:
    """None if the tensor shows no low rank, or if every unfolding has an empty line."""
    if 2 * (sample := _sample(values)).numel() < values.numel():
        found = next((_solved(network, sample, *x) for x in _splits(sample == sample)), None)
        if found and not (_is_exact(found) or found.is_nearly_exact() or _clear_bases(found)):
            return None
    shown = values
    claims: list[_Unfolded] = []
    for order, split in itertools.islice(_splits(values == values), _MOST_UNFOLDINGS):
        if shown is not values and (order, split) not in _splits(shown == shown):
            continue
        found = _solved(network, shown, order, split)
        if _is_exact(found):
            if found.has_lone_axis() or any(map(found.agrees_with, claims)):
                return _exact(found)
            claims.append(found)
        elif found.is_nearly_exact() and (claims or not _clear_bases(found)):
            # In another unfolding, the lines that were missed are only a few scattered outliers.
            shown = shown.masked_fill(found.folded(found.fit.outliers()), torch.nan)
        elif not claims and (bases := _clear_bases(found)):
            return _projected(values, found, bases)
        elif found.fit.status == "converged":
            break
    if not claims:
        return None
    sparsest = min(claims, key=lambda claim: int(claim.fit.outliers().sum()))
    return _exact(sparsest)._replace(status="converged")


def _sample(values: Tensor) -> Tensor:
    longest, *others = sorted(range(values.ndim), key=lambda axis: -values.shape[axis])
    lengths, room = {longest: _SAMPLED_SLICES}, float(_SAMPLED_CELLS)
    for left, axis in reversed(list(enumerate(others, 1))):
        lengths[axis] = min(values.shape[axis], math.ceil(room ** (1 / left)))
        room /= lengths[axis]
    for axis, length in lengths.items():
        picked = spread_indices(values.shape[axis], length).to(values.device)
        values = values.index_select(axis, picked)
    return values


def _splits(observed: Tensor) -> Iterator[tuple[list[int], int]]:
    """Orders of the axes, and how many of them make the rows. No line may be empty.

    The squarest matrix comes first, as it has the most cells for each unknown.
    """
    axes, shape = range(observed.ndim), observed.shape

    def longest_side(rows: Sequence[int]) -> int:
        return max(count := math.prod(shape[axis] for axis in rows), observed.numel() // count)

    splits = [(0, *more) for n in axes[:-1] for more in itertools.combinations(axes[1:], n)]
    for rows in sorted(splits, key=longest_side):
        cols = tuple(axis for axis in axes if axis not in rows)
        if observed.any(rows).all() and observed.any(cols).all():
            yield [*rows, *cols], len(rows)


def _solved(network: AdaptiveNetwork, values: Tensor, order: list[int], split: int) -> _Unfolded:
    matrix = values.permute(order).flatten(split).flatten(0, split - 1)
    with hushed():
        fit = fit_of(solve(network.exact_only(), matrix, None, max_iter=_LAYERS))
    assert isinstance(fit, Fit)
    return _Unfolded(fit, values.shape, order, split)


def _is_exact(found: _Unfolded) -> bool:
    return found.fit.status == "exact"


def _exact(found: _Unfolded) -> TensorFit:
    fit = found.fit
    # Both are built in the tensor's own order, or the result would have to copy them.
    expected, (rows, cols) = found.folded(fit.low_rank()).contiguous(), fit.resolution
    scale = found.folded((WINDOW * rows)[:, None].expand(fit.shape)).contiguous()
    scale *= found.folded(cols.expand(fit.shape))
    error = _SLACK * DEFAULT_TOL * expected.norm().item()
    ranks = tuple(rank_within(components(*core)[0], error) for core in found.cores())
    return TensorFit(expected, scale, "exact", fit.noise, ranks)


def _clear_bases(found: _Unfolded) -> list[Tensor] | None:
    """One for each axis, if the spectra end above the noise. Those of real data run on into it."""
    fit = found.fit
    if fit.status != "converged" or not fit.rank or fit.data.repeats:
        return None
    bases, cut = [], False
    for core, axis in found.cores():
        sizes, vectors = components(core, axis)
        sides = fit.shape if core.ndim == 2 else (len(vectors), core.numel() // len(vectors))
        rank = rank_above_noise(sizes, fit.noise / math.sqrt(fit.data.share), sides)
        if not rank:
            return None
        bases.append(vectors[:, :rank].to(fit.like))
        cut |= rank < len(sizes)
    return bases if cut else None


def _projected(values: Tensor, found: _Unfolded, bases: list[Tensor]) -> TensorFit:
    """The nearest tensor of the bases' ranks, with the outliers weighed down.

    It has far fewer unknowns than the matrix had, and so holds less of the noise.
    """
    fit = found.fit
    # What the matrix's scores are in units of. A gap, or a residual of 0, does not tell.
    scale = fit.residual().abs_().div_(fit.scores)
    scale = found.folded(scale.nan_to_num_(scale.nanmean().item()))
    expected = found.folded(fit.low_rank()).contiguous()
    for count in range(_PROJECTIONS):
        if count:
            _move_to_trusted(expected, values, scale)
        for axis, basis in enumerate(bases):  # One step of orthogonal iteration.
            slim = along_all(expected, bases, skip=axis)
            bases[axis] = components(slim, axis)[1][:, : basis.shape[1]].to(values)
        expected = along_all(along_all(expected, bases), [basis.T for basis in bases])
    return TensorFit(expected, scale, "converged", fit.noise, tuple(x.shape[1] for x in bases))


def _move_to_trusted(expected: Tensor, values: Tensor, scale: Tensor) -> None:
    """X ← w Y + (1 − w) X, a part at a time, so that it takes no further copy of the tensor."""
    for x, y, s in zip(*(each.chunk(_PARTS) for each in (expected, values, scale)), strict=True):
        residual = (y - x).nan_to_num_()
        x.addcmul_(residual, trust_in(residual, s, 1.0))
