"""A matrix of any size, in parts that the layers can hold.

A small one is fitted whole. A larger one is cut into groups of columns. A group that is still too
long is fitted on a sample of its rows, and all its rows are then placed in that fit, in blocks.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from lrpca.kernels.scalars import beside
from lrpca.network.covariance.layers import Belief
from lrpca.network.covariance.loop import settled
from lrpca.network.covariance.model import CovarianceNetwork
from lrpca.network.covariance.placement import Model
from lrpca.network.covariance.sample import GROUP, sample_of, sample_size
from lrpca.network.covariance.units import column_range

# The most cells that are fitted whole, and placed at once. A layer holds about 50 numbers for each.
WHOLE, _BLOCK = 1 << 19, 1 << 17
# The most cells of a batch that a GPU takes at once. A CPU takes a block, which suits its cache.
_DEVICE_BATCH = 1 << 22
# Rows beside a block that are placed with it, beyond the reach of the order.
_MARGIN = 16
# Of a cell's size. No scale is smaller, so that roundings are never outliers.
_RESOLUTION = 4 * torch.finfo(torch.float32).eps

Key = TypeVar("Key", bound=Hashable)


class Band(NamedTuple):
    """For each cell, in the input's units."""

    expected: Tensor
    scale: Tensor


class Group(NamedTuple):
    columns: Tensor
    model: Model


class Fitted(NamedTuple):
    """All that rows are placed by."""

    groups: list[Group]
    constant: Band
    """One row, which serves the columns that are in no group."""

    @property
    def margin(self) -> int:
        orders = (group.model.summary.orders.rows for group in self.groups)
        reach = max((sum(int(lag.steps) for lag in order.lags) for order in orders), default=0)
        return reach and reach + _MARGIN


def predict(network: CovarianceNetwork, matrix: Tensor) -> Band:
    """`matrix` is (m, n) or (batch, m, n), with NaN at its gaps."""
    if matrix.ndim == 2:
        return Band(*(part[0] for part in predict(network, matrix[None])))
    (m, n), width = matrix.shape[1:], group_width(matrix.shape[1])
    if m * min(n, width) > WHOLE and m > sample_size(n):
        return _stacked([place_all(network, fit(network, sample_of(x)), x) for x in matrix])
    varying, constant = _split(matrix)
    band = Band(*(row.repeat(1, m, 1) for row in constant))
    most = max(1, (_BLOCK if matrix.is_cpu else _DEVICE_BATCH) // (m * n))
    for pattern, members in alike(map(tuple, varying), matrix, most):
        for columns in _groups(pattern, width, matrix):
            cells = members[:, None], columns
            part = band_of(settled(network, matrix.mT[cells].mT))
            band.expected.mT[cells], band.scale.mT[cells] = (x.mT.to(matrix.dtype) for x in part)
    return band


def fit(network: CovarianceNetwork, sample: Tensor, ordered: bool = True) -> Fitted:
    varying, constant = _split(sample)
    groups = []
    for columns in _groups(varying, GROUP, sample):
        summary = settled(network, sample[:, columns], for_others=True, ordered=ordered).summary
        assert summary is not None
        groups.append(Group(columns, network.placement.prepare(summary)))
    return Fitted(groups, constant)


def place(network: CovarianceNetwork, fitted: Fitted, rows: Tensor) -> Band:
    if len(fitted.groups) == 1 and len(fitted.groups[0].columns) == rows.shape[1]:
        return Band(*(x[0] for x in band_of(network.placement(rows, fitted.groups[0].model))))
    band = Band(*(row.repeat(len(rows), 1) for row in fitted.constant))
    for columns, model in fitted.groups:
        part = band_of(network.placement(rows[:, columns], model))
        band.expected[:, columns], band.scale[:, columns] = (x[0].to(rows.dtype) for x in part)
    return band


def place_all(network: CovarianceNetwork, fitted: Fitted, matrix: Tensor) -> Band:
    band = Band(torch.empty_like(matrix), torch.empty_like(matrix))
    for rows, part in placed_blocks(network, fitted, matrix.__getitem__, matrix.shape):
        band.expected[rows], band.scale[rows] = part
    return band


def placed_blocks(
    network: CovarianceNetwork,
    fitted: Fitted,
    read: Callable[[slice], Tensor],
    shape: Sequence[int],
) -> Iterator[tuple[slice, Band]]:
    """`read` gives rows of a matrix of this shape."""
    (m, n), margin = shape, fitted.margin
    length = max(_BLOCK // min(n, GROUP), 4 * margin)
    for block in equal_parts(m, math.ceil(m / length)):
        start, stop = block.start, block.stop
        first = max(start - margin, 0)
        band = place(network, fitted, read(slice(first, min(stop + margin, m))))
        yield block, Band(*(part[start - first : stop - first] for part in band))


def group_width(rows: int) -> int:
    return max(GROUP, WHOLE // rows)


def equal_parts(length: int, count: int) -> list[slice]:
    return [slice(length * k // count, length * (k + 1) // count) for k in range(count)]


def alike(keys: Iterable[Key], like: Tensor, most: int) -> Iterator[tuple[Key, Tensor]]:
    """Each key, with the members of a batch that have it, so many at `most` at a time."""
    members = defaultdict(list)
    for index, key in enumerate(keys):
        members[key].append(index)
    for key, indices in members.items():
        for part in equal_parts(len(indices), math.ceil(len(indices) / most)):
            yield key, _indices(indices[part], like)


def band_of(belief: Belief) -> Band:
    """As (batch, m, n)."""
    units = belief.given.units
    least = 4 * torch.finfo(units.centre.dtype).eps * units.centre.abs()
    return Band(units.restored(belief.expected).mT, least.addcmul(belief.scale, units.spread).mT)


def _split(matrix: Tensor) -> tuple[list[Any], Band]:
    """Whether each column varies, and a band for the others: NaN for those with no cell."""
    low, high = column_range(matrix.detach())
    level = high.where(high >= low, torch.nan)[..., None, :]
    size = level.abs().where(level != 0, level.abs().nan_to_num().mean(-1, keepdim=True))
    scale = (_RESOLUTION * size).clamp_min(torch.finfo(matrix.dtype).tiny)
    return (high > low).tolist(), Band(level, scale)


def _groups(varying: Sequence[bool], width: int, like: Tensor) -> list[Tensor]:
    columns = [column for column, varies in enumerate(varying) if varies]
    parts = equal_parts(len(columns), math.ceil(len(columns) / width))
    return [_indices(columns[part], like) for part in parts]


def _indices(values: list[int], like: Tensor) -> Tensor:
    return beside(like, torch.tensor(values, device="cpu"))


def _stacked(bands: list[Band]) -> Band:
    """One alone is not copied, since it may fill much of the memory."""
    return Band(*(torch.stack(x) if len(x) > 1 else x[0][None] for x in zip(*bands, strict=True)))
