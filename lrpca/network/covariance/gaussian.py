"""The model of the clean data, and what it expects of each cell given all the others.

The rows of X have the precision Ω and the prior covariance Λ across the columns. With the
covariance itself integrated out, the density of X is a power of det(Λ + XᵀΩX), which treats rows
and columns alike. Let

    P = (Λ + XᵀΩX)⁻¹,    G = ΩXP,    K = Ω − ΩXPXᵀΩ.

Then the likeliest value of a cell, given all the others, is

    xᵢⱼ − Gᵢⱼ / (Kᵢᵢ Pⱼⱼ + Gᵢⱼ²).

That is a ridge regression of column j on the rest, fitted without row i: a spike cannot explain
itself, whatever the rank. A component of X with the singular value σ, against Λ = λI, keeps the
share σ² / (σ² + λ), so weak ones shrink and none is cut.

Tensors hold Xᵀ, as `units` explains, so each product below is written the other way round.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from lrpca.kernels import Pair
from lrpca.network.covariance.algebra import TINY, conjugate_gradients, detached, identity, inverse
from lrpca.network.covariance.order import Order, Periodogram

# Rounding in float32 must not take Kᵢᵢ to zero.
_LEAST_FREEDOM = 1e-4
# Holds the cells that nothing else determines.
_DAMPING = 0.01


class Axis(NamedTuple):
    """The prior of the rows, or of the columns: their order, and a deviation for each line."""

    order: Order
    weight: Tensor
    """One over each deviation: (batch, 1, lines)."""
    diagonal: Tensor
    """Of the precision."""

    @staticmethod
    def of(order: Order, weight: Tensor) -> "Axis":
        return Axis(order, weight, order.diagonal * weight * weight)

    def precision_times(self, values: Tensor) -> Tensor:
        if not self.order.filters:
            return values * self.diagonal
        return self.order.precision_times(values * self.weight) * self.weight

    def covariance(self) -> Tensor:
        deviation = self.weight.double().reciprocal()
        shape = identity(deviation.shape[-1], deviation)
        if self.order.filters:
            shape = inverse(self.order.precision_times(shape.expand(len(deviation), -1, -1)))
        return shape * deviation * deviation.mT


class Covariance(NamedTuple):
    """All that other rows need of a fit."""

    mean: Tensor
    precision: Tensor
    diagonal: Tensor
    """Of the precision, as a number for each column."""

    @staticmethod
    def of(mean: Tensor, precision: Tensor) -> "Covariance":
        return Covariance(mean, precision, precision.diagonal(0, -2, -1).clamp_min(TINY)[..., None])

    def partners(self) -> Tensor:
        """The squared partial correlations of the columns, with a diagonal of zeros."""
        shares = self.precision / self.diagonal
        return shares * shares.mT * (1 - identity(shares.shape[-1], shares))


class _Own(NamedTuple):
    """K = Ω − leftᵀ · right, and the axis that gave Λ."""

    left: Tensor
    right: Tensor
    prior: Axis


class Gaussian(NamedTuple):
    """The model about one matrix X. If `transposed`, to keep P small, it is that of Xᵀ."""

    rows: Axis | Order
    columns: Covariance
    centred: Tensor
    gradient: Tensor
    """G."""
    curvature: Tensor
    """Kᵢᵢ Pⱼⱼ + Gᵢⱼ²."""
    fitted: _Own | None = None
    """If P was fitted to these very rows."""
    transposed: bool = False

    @staticmethod
    def fit(values: Tensor, rows: Axis, columns: Axis, transposed: bool) -> "Gaussian":
        """Each column of the matrix has a mean of its own, which is integrated out as well."""
        if transposed:
            centred, rows, columns = values.mT.contiguous(), columns, rows
            mean = torch.zeros_like(centred[..., :1])
        else:
            level = rows.precision_times(torch.ones_like(rows.weight))
            share = level / level.sum(-1, keepdim=True)
            mean = (values * share).sum(-1, keepdim=True)
            centred = values - mean
        right = rows.precision_times(centred)
        scatter = centred.double().bmm(right.double().mT)
        precision = inverse(scatter.lerp(scatter.mT, 0.5) + columns.covariance())
        if transposed:
            sums = precision.sum(-1, keepdim=True)
            precision = precision - sums * sums.mT / sums.sum(-2, keepdim=True)
        covariance = Covariance.of(mean, precision.to(values.dtype))
        left = gradient = covariance.precision.bmm(right)
        if not transposed:
            left, right = torch.cat([left, share], -2), torch.cat([right, level], -2)
        freedom = rows.diagonal - (left * right).sum(-2, keepdim=True)
        curvature = freedom.maximum(_LEAST_FREEDOM * rows.diagonal) * covariance.diagonal
        curvature, own = curvature.addcmul(gradient, gradient), _Own(left, right, columns)
        return Gaussian(rows, covariance, centred, gradient, curvature, own, transposed)

    @staticmethod
    def given(values: Tensor, rows: Axis | Order, columns: Covariance) -> "Gaussian":
        """For rows that had no part in the fit: K = Ω, and the term G² falls away."""
        centred = values - columns.mean
        gradient = columns.precision.bmm(rows.precision_times(centred))
        return Gaussian(rows, columns, centred, gradient, rows.diagonal * columns.diagonal)

    def residual(self) -> Tensor:
        """Each cell less its likeliest value given all the others."""
        return self._oriented(self.gradient / self.curvature)

    def partner_sums(self, partners: Tensor, cells: Tensor) -> Tensor:
        """Sums of `cells` over those that predict each, weighed by `partners`."""
        return cells.bmm(partners) if self.transposed else partners.bmm(cells)

    def posterior_move(
        self, change: Tensor, trust: Tensor, steps: int, detach: bool = False
    ) -> Tensor:
        """How the doubted cells follow when X moves by `change`, by conjugate gradients.

        With Q the curvature over its diagonal, the move δ solves

            (w + (1 − w) Q) δ = (1 − w)(1 − Q) change.

        With `detach`, the gradient takes the model, the left side and the steps' lengths as given.
        """
        model = detached(self) if detach else self
        change, trust = self._oriented(change), self._oriented(trust)
        spread = (torch.rsub(trust, 1 + TINY**0.5) / model.curvature).sqrt()
        rest = spread * (model.curvature * change - model._times(change))
        side, held = (x.detach() if detach else x for x in (spread, trust + _DAMPING))

        def times(direction: Tensor) -> Tensor:
            return (held * direction).addcmul(side, model._times(side * direction))

        def dot(first: Tensor, second: Tensor) -> Tensor:
            return self._total((first.detach() * second.detach()) if detach else first * second)

        return self._oriented(spread * conjugate_gradients(times, rest, steps, dot))

    def periodograms(self) -> Pair[Periodogram]:
        """Along the rows and along the columns, each with the other axis decorrelated."""
        assert self.fitted is not None and isinstance(self.rows, Axis)
        down, across = self.centred * self.rows.weight, self.fitted.prior.weight
        first = Periodogram.of(down, self.columns.precision.bmm(down))
        decorrelated = self._row_precision_times(self.centred)
        second = Periodogram.of(self.centred.mT * across, decorrelated.mT * across)
        return Pair(second, first) if self.transposed else Pair(first, second)

    def _total(self, cells: Tensor) -> Tensor:
        """Rows that do not depend on each other get steps of their own."""
        if self.fitted is not None:
            return cells.sum((-2, -1), keepdim=True)
        order = self.rows if isinstance(self.rows, Order) else self.rows.order
        sums = cells.sum(-2, keepdim=True)
        return sums.sum(-1, keepdim=True).where(order.present > 0, sums) if order.filters else sums

    def _times(self, values: Tensor) -> Tensor:
        product = self.columns.precision.bmm(self._row_precision_times(values))
        if self.fitted is None:
            return product
        # A line that moves takes P along. Without this, one of high leverage would overshoot.
        along = self.gradient * values
        return product.addcmul(self.gradient, along.sum(-1, True) + along.sum(-2, True))

    def _row_precision_times(self, values: Tensor) -> Tensor:
        product = self.rows.precision_times(values)
        if self.fitted is None:
            return product
        return product - values.bmm(self.fitted.right.mT).bmm(self.fitted.left)

    def _oriented(self, values: Tensor) -> Tensor:
        return values.mT.contiguous() if self.transposed else values
