"""What the small networks are shown of each line and each cell. All of it is free of scale.

Features are (batch, features, lines). Each is written as (value, factor, offset), where the last
two only bring it near 0 ± 1, where a network learns fastest.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import hardshrink, hardtanh, pad, softsign

from lrpca.kernels import Pair
from lrpca.network.covariance.algebra import TINY, constant
from lrpca.network.covariance.gaussian import Gaussian
from lrpca.network.covariance.order import Order
from lrpca.network.covariance.units import SAME, Cells, Units

# How many each of the functions below returns. Checkpoints depend on these, and on their order.
COLUMN_FEATURES, ROW_FEATURES, MATRIX_FEATURES = 19, 9, 21
# How many proposals and how many sizes a cell has: always, if the rows have an order, and if the
# columns have one.
PROPOSALS, SIZES = (3, 3, 2), (2, 5, 3)
# In the columns' units. Under this, float32 can no longer resolve a covariance.
_LEAST_NOISE = 1e-4
# A short line is taken to have this many more cells, of the usual kind.
_PRIOR_CELLS = 2.0
# In noises: a residual counts no further than this.
_CAP = 6.0
# In the columns' units: a residual that looks like a fault, and a value that is plainly one.
_GROSS, _ABSURD = 2.0, 100.0
# Added to a share before its logarithm is taken.
_RARE = 0.005
# Training has no longer lines, and little changes beyond them.
_LONGEST_LINE = 4000
# The matrix is shown the means of the columns' first features, up to the share that is doubted.
_POOLED_FEATURES = 7
# Rows this far away are consulted too, so that a burst of faults shows from inside it.
_NEAR_LAG, _DOUBT_LAGS = 3, (5, 12)


class Given(NamedTuple):
    """The cells, and all that is known of them before any fit."""

    cells: Cells
    units: Units
    reach: Tensor
    """|y|."""
    sign: Tensor
    bounded: Tensor
    """y, short of absurd values."""
    counts: Pair
    """Of the observed cells in each row and in each column: (batch, lines)."""
    tied_counts: Tensor
    """In each column."""
    rows: Pair
    """The features of the rows that never change: their share of ties, and how far out they lie."""
    columns: Tensor
    """Those of the columns."""
    bounds: tuple[Tensor, ...]
    """For each column: its outer quantiles, and its commonest value."""

    @staticmethod
    def of(cells: Cells, units: Units) -> "Given":
        values, observed, tied = cells
        reach, counts = values.abs(), Pair(observed.sum(-2), observed.sum(-1))
        columns = [
            (counts.cols[..., None] + 1).log() / 2 - 2.5,
            hardtanh(units.quantiles, -_ABSURD, _ABSURD).asinh() / 2,
            softsign(units.ties[..., :2]),
            units.tied_shares[..., :2].sqrt() * 2,
        ]
        commonest = hardtanh(units.ties[..., :1], -_GROSS, _GROSS)
        return Given(
            cells,
            units,
            reach,
            values.detach().sign(),
            hardtanh(values, -_ABSURD, _ABSURD),
            counts,
            tied.sum(-1),
            Pair(tied.mean(-2), _loudness(reach, observed, counts.rows)),
            torch.cat(columns, -1).mT,
            (units.quantiles[..., :1], units.quantiles[..., -1:], commonest),
        )


class Residuals(NamedTuple):
    """What the last layer left of each cell."""

    values: Tensor
    size: Tensor
    trust: Tensor
    doubt: Tensor
    """1 − w, or 0 at a gap."""
    counts: Tensor
    """The sum of w in each column."""

    @staticmethod
    def of(cells: Cells, residual: Tensor, trust: Tensor) -> "Residuals":
        return Residuals(residual, residual.abs(), trust, cells.observed - trust, trust.sum(-1))


class Columns(NamedTuple):
    mean: Tensor
    noise: Tensor
    features: Tensor


def column_noise(size: Tensor, last: Residuals) -> Tensor:
    """The mean `size` of each column's trusted residuals, as a deviation."""
    total = vecdot(size, last.trust)
    usual = total.sum(-1, keepdim=True) / (last.counts.sum(-1, keepdim=True) + 1e-6)
    mean = total.add(usual, alpha=_PRIOR_CELLS) / (last.counts + _PRIOR_CELLS)
    return (math.sqrt(math.pi / 2) * mean + _LEAST_NOISE)[..., None]


def column_features(given: Given, last: Residuals) -> Columns:
    """Each column's noise, the shape of its standardised residuals z, and what `Units` knows."""
    cells, trust, count = given.cells, last.trust, last.counts
    noise = column_noise(last.size, last)
    mean = (vecdot(cells.values, trust) / (count + 1e-6))[..., None]
    z = hardtanh(last.values / noise, -_CAP, _CAP)
    size, trusted, doubted = z.abs(), z * trust, given.counts.cols - count
    energy = trusted * z
    variance, power, tied, share, logs, down, across, skew, side = _means(
        (vecdot((cells.values - mean).square(), trust), count, 1.0),
        (energy.sum(-1), count, 1.0),
        (vecdot(size, cells.tied), given.tied_counts, 1.0),
        (doubted, given.counts.cols, 0.0),
        (vecdot((size + 0.05).log(), trust), count, -0.55),
        (vecdot(_neighbour_sum(trusted, -1), trusted), count, 0.0),
        (vecdot(_neighbour_sum(trusted, -2), trusted), count, 0.0),
        (vecdot(energy, z), count, 0.0),
        (vecdot(z.detach().sign(), last.doubt), doubted, 0.0),
    )
    log_noise = noise[..., 0].log()
    features = _features(
        (log_noise, 0.5, 0.5),
        (log_noise.sub(variance.log(), alpha=0.5), 0.5, 0.5),
        (power.log(), 2, 0),
        (logs, 2, 1),
        (down, 0.5, 0),
        (across, 0.5, 0),
        ((share + _RARE).log(), 0.5, 1.5),
        (skew.asinh(), 0.5, 0),
        (side, 1, 0),
        (tied.log(), 1, 0),
    )
    return Columns(mean, noise, torch.cat([features, given.columns], -2))


def row_features(given: Given, last: Residuals, noise: Tensor) -> Tensor:
    """The first feature is the logarithm of the row's noise, over the `noise` of the columns."""
    cells, trust, observed = given.cells, last.trust, given.counts.rows
    size, count = last.size / noise, trust.sum(-2)
    doubted = observed - count
    error, reach, level, share = _means(
        (vecdot(size, trust, dim=-2), count, 0.8),
        (vecdot(given.reach, trust, dim=-2), count, 0.8),
        (vecdot(cells.values, trust, dim=-2), count, 0.0),
        (doubted, observed, 0.0),
    )
    return _features(
        (error.log(), 1, math.log(1.25)),
        (reach.log(), 1, 0),
        (level.asinh(), 1, 0),
        ((share + _RARE).log(), 0.5, 1.5),
        (count, -2 / trust.shape[-2], 2),
        (given.rows[0], 1, 0),
        # A row that is doubted throughout may be loud, or lie far out; these tell it from spikes.
        (_loudness(size, cells.observed, observed), 2, 0),
        (given.rows[1], 2, 0),
        (vecdot(given.sign, last.doubt, dim=-2) / (doubted + 1), 1, 0),
    )


def matrix_features(given: Given, last: Residuals, columns: Columns, orders: Pair[Order]) -> Tensor:
    """The shape, the autoregressions, and how common each kind of fault is, as one line."""
    (batch, n, m), cells, (low, high, _) = last.size.shape, given.cells, given.bounds
    size = last.size.detach() * cells.observed
    gross, worse, worst = (is_positive(size - k * _GROSS) for k in (1, 3, 15))
    # Nature has long tails, but seldom on a column's short side, and seldom out of all proportion.
    short_side = is_positive(last.values * hardshrink(-low - high, SAME))
    kinds = (gross, worse, worst, gross * short_side, gross * cells.tied)
    counts = torch.stack([kind.sum((-2, -1)) for kind in kinds], -1)
    shares = counts * constant((1, 4, 4, 4, 4), size) / (given.counts.cols.sum(-1, True) + 1)
    common, faults = ((shares + _RARE).log() / 2 + 1.5)[..., None].split([1, 4], -2)
    rows, cols = (math.log(min(max(length, 2), _LONGEST_LINE)) / 2 for length in (m, n))
    shape = constant([[rows - 2.5], [cols - 2], [math.tanh(2 * (rows - cols))]], size)
    features = [
        shape.expand(batch, -1, -1),
        *(x for order in orders for x in (order.strength, order.present)),
        common,
        (last.counts[:, None].sum(-1, keepdim=True) / (m * n) + 1e-3).log(),
        given.rows[0][:, None].mean(-1, keepdim=True),
        columns.features[:, :_POOLED_FEATURES].mean(-1, keepdim=True),
        faults,
    ]
    return torch.cat(features, -2)


def cell_features(
    given: Given,
    last: Residuals,
    columns: Columns,
    model: Gaussian,
    orders: Pair[Order],
    filled: Tensor,
    predicted: Tensor,
    trust: Tensor,
    shown: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """Proposals for mending each cell's prediction, in noises; and sizes of what is around it.

    None is made from the cell's own value, so that a spike cannot argue for itself. Neighbours
    are consulted only along an axis that has an order. What is only `shown` goes through that.
    """
    cells, (low, high, commonest), scale = given.cells, given.bounds, columns.noise.reciprocal()
    trusted = hardtanh((cells.values - predicted) * scale, -_CAP, _CAP) * trust
    energy, doubt = shown(trusted).square(), last.doubt
    steps = [columns.mean - predicted, _step_into(low, high, predicted), commonest - predicted]
    proposals = [step * scale for step in steps]
    partners = 4 * shown(model.columns.partners())
    sizes = [
        model.partner_sums(partners, energy),
        model.partner_sums(partners, torch.rsub(last.trust, 2, alpha=2)),
    ]
    for axis, order in zip((-1, -2), orders, strict=True):
        if not order.filters:
            continue
        before, after = _neighbours(filled, axis)
        proposals += [(before.lerp(after, 0.5) - predicted) * scale, _neighbour_sum(trusted, axis)]
        near = _neighbour_sum(energy, axis)
        sizes += [near / 2, 2 * _neighbour_sum(doubt, axis), shown(before - after).abs() * scale]
        if axis == -1:
            # Neighbours that are both far off, but agree, may be a new level and not a fault.
            before, after = _neighbours(shown(predicted).lerp(given.bounded, cells.observed), -1)
            step = _step_into(before.minimum(after), before.maximum(after), predicted)
            proposals.append(step * scale)
            sizes += [_lagged_sum(near, _NEAR_LAG) / 4, _lagged_sum(doubt, *_DOUBT_LAGS)]
    return torch.stack(proposals, 1), torch.stack(sizes, 1)


def is_positive(values: Tensor) -> Tensor:
    """1 or 0. On a CPU, this is several times quicker than a comparison."""
    return values.detach().sign().relu_()


def _means(*terms: tuple[Tensor, Tensor, float]) -> tuple[Tensor, ...]:
    """Each term is a sum, its count, and the usual value that a short line leans on."""
    sums, counts, usual = zip(*terms, strict=True)
    priors = constant([[_PRIOR_CELLS * value] for value in usual], sums[0])
    return ((torch.stack(sums, 1) + priors) / (torch.stack(counts, 1) + _PRIOR_CELLS)).unbind(1)


def _features(*terms: tuple[Tensor, float, float]) -> Tensor:
    values, factors, offsets = zip(*terms, strict=True)
    factor, offset = constant((factors, offsets), values[0])[..., None].unbind()
    return torch.stack(values, 1) * factor + offset


def _loudness(size: Tensor, observed: Tensor, count: Tensor) -> Tensor:
    """For each row, the logarithm of the mean root. The root has no finite slope at zero."""
    total = vecdot(size.clamp_min(TINY**2).sqrt(), observed, dim=-2)
    return ((total + 1) / (count + 1)).log().clamp_max(2.5)


def _step_into(low: Tensor, high: Tensor, values: Tensor) -> Tensor:
    """To the nearest point of the range. `clamp` would lose its gradient where low = high."""
    return (low - values).relu_() - (values - high).relu_()


def _neighbours(values: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The cells before and after each. At an edge, the one inside stands for both."""
    length = values.shape[axis]
    first, last = (values.narrow(axis, k, 1) for k in (min(1, length - 1), max(length - 2, 0)))
    padded = torch.cat([first, values, last], axis)
    return padded.narrow(axis, 0, length), padded.narrow(axis, 2, length)


def _neighbour_sum(values: Tensor, axis: int) -> Tensor:
    return torch.add(*_neighbours(values, axis))


def _lagged_sum(values: Tensor, *lags: int) -> Tensor:
    """The sum of the cells so many rows above and below, for each lag in turn."""
    for lag in lags:
        padded = pad(values, (lag, lag))
        values = padded[..., : -2 * lag] + padded[..., 2 * lag :]
    return values
