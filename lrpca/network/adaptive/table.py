"""The last layer for a noisy table with few columns and no clear rank.

Real spectra decay smoothly. A low rank then repairs cells badly, and a high one lets a short row
fit its own spikes. This layer treats rows as draws from a factor-analysis model instead. A cell is
judged by how well the rest of its row predicts it, and the estimate is the posterior mean, which
shrinks weak components rather than cutting them off.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from lrpca.core import factors as algebra
from lrpca.core.sampling import spread_indices
from lrpca.kernels import Pair

MOST_COLUMNS = 100
_MOST_FACTORS = 24
_BLOCK_ROWS = 4096
_FITTING_ROUNDS, _APPLYING_ROUNDS = 24, 8


class _Model(NamedTuple):
    """A row is `mean + loadings @ z + noise`, with z standard normal."""

    mean: Tensor
    loadings: Tensor
    variance: Tensor
    """Of the noise in each column."""


class _Posterior(NamedTuple):
    scores: Tensor
    covariance: Tensor
    fit: Tensor
    surprise: Tensor
    """Each cell's squared error when predicted from the rest of its row, over its variance."""


class TableLayer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.log_threshold = nn.Parameter(torch.tensor(math.log(3.0)))
        """A cell that is this many deviations from its prediction gets half its weight."""
        self.log_floor = nn.Parameter(torch.tensor(math.log(0.01)))
        """The least share of a column's variance that counts as noise."""
        self.continuity = nn.Parameter(torch.zeros(2))
        """How far a row's scores, and its noise, go on into the next row: tanh(2 · these).

        At zero the order of the rows plays no part. Fine-tuning on a time series raises them.
        """

    def forward(self, values: Tensor, observed: Tensor, rank: int | None) -> Pair:
        """Factors for a table with more rows than columns, of at most `rank` if one is given."""
        table = values.double().where(observed, torch.nan)
        picked = spread_indices(len(table), _BLOCK_ROWS).to(table.device)
        centre, spread = _column_units(table.detach())
        table = ((table - centre) / spread).nan_to_num()

        model = self._following_floor(self._fit(table[picked], observed[picked]))
        blocks = zip(table.split(_BLOCK_ROWS), observed.split(_BLOCK_ROWS), strict=True)
        scores = torch.cat([self._scores(block, seen, model) for block, seen in blocks])
        left = torch.cat([torch.ones_like(table[:, :1]), scores], 1)
        right = torch.cat([(model.mean + centre / spread)[:, None], model.loadings], 1)
        if rank is not None and rank < right.shape[1]:
            basis = algebra.svd(Pair(left.detach(), right.detach()))[2][:, :rank]
            left, right = left @ (right.T @ basis), basis
        return Pair(left.to(values), (right * spread[:, None]).to(values))

    def _weights(self, surprise: Tensor, observed: Tensor) -> Tensor:
        return observed / (1 + (surprise / (2 * self.log_threshold).exp()).clamp_max(1e6) ** 4)

    def _reweighted(self, weights: Tensor, posterior: _Posterior, observed: Tensor) -> Tensor:
        # Half steps: else a spike and the cells that it misleads leave and return together.
        return (weights + self._weights(posterior.surprise, observed)) / 2

    def _following_floor(self, model: _Model) -> _Model:
        """The same values, with a gradient from the variances that the floor holds up."""
        floor = self.log_floor.exp().to(model.variance)
        total = model.variance + model.loadings.square().sum(1)
        held = model.variance < 1.1 * floor * total
        return model._replace(variance=model.variance * (floor / floor.detach()).where(held, 1.0))

    @torch.no_grad()  # Gradients through so many rounds explode.
    def _fit(self, table: Tensor, observed: Tensor) -> _Model:
        """Expectation-maximisation, with one more factor allowed in each round."""
        m, n = table.shape
        model = _Model(table.new_zeros(n), table.new_zeros(n, 0), table.new_ones(n))
        weights = self._weights(table.square(), observed)
        for round_ in range(_FITTING_ROUNDS):
            posterior = _posterior(table, weights, model)
            filled = posterior.fit + weights * (table - posterior.fit)
            mean = filled.mean(0)
            # What was filled in is uncertain, and that uncertainty belongs in the covariance.
            root = model.loadings @ torch.linalg.cholesky(posterior.covariance)
            doubt = ((1 - weights)[:, :, None] * root).transpose(1, 2).flatten(0, 1)
            scatter = (filled - mean).T @ (filled - mean) + doubt.T @ doubt
            covariance = (scatter + torch.diag((1 - weights**2).sum(0) * model.variance)) / m
            most = min(round_ + 2, n // 2, _MOST_FACTORS)
            variance = model.variance if round_ else covariance.diag() / 2
            model = _Model(mean, *self._factorise(covariance, variance, most, m))
            weights = self._reweighted(weights, posterior, observed)
        return model

    def _factorise(
        self, covariance: Tensor, variance: Tensor, most: int, rows: int
    ) -> tuple[Tensor, Tensor]:
        """Loadings and noise variances, keeping the factors that stand above sampling error."""
        edge = 1.2 * (1 + math.sqrt(len(covariance) / rows)) ** 2
        least = self.log_floor.exp() * covariance.diag() + 1e-20
        for _ in range(3):
            deviation = torch.maximum(variance, least).sqrt()
            whitened = covariance / deviation / deviation[:, None]
            sizes, axes = torch.linalg.eigh(whitened)
            axes = axes[:, len(sizes) - min(int((sizes > edge).sum()), most) :]
            sizes = sizes[len(sizes) - axes.shape[1] :]
            loadings = deviation[:, None] * axes * (sizes - 1).sqrt()
            variance = torch.maximum(covariance.diag() - loadings.square().sum(1), least)
        return loadings, variance

    def _scores(self, table: Tensor, observed: Tensor, model: _Model) -> Tensor:
        """The scores are an autoregression of order 1, and neighbours share some noise."""
        spread = model.variance + model.loadings.square().sum(1)
        weights = self._weights((table - model.mean).square() / spread, observed)
        of_scores, of_noise = torch.tanh(2 * self.continuity).to(table).clamp(-0.99, 0.99)
        doubt = ((1 - of_scores**2) / (1 + of_scores**2)).sqrt()
        posterior = _posterior(table, weights, model)
        scores = posterior.scores
        for _ in range(_APPLYING_ROUNDS):
            weights = self._reweighted(weights, posterior, observed)
            expected = of_scores / (1 + of_scores**2) * _neighbours(scores)
            shared = of_noise / 2 * _neighbours(weights * (table - posterior.fit))
            given = _Model(
                model.mean + expected @ model.loadings.T, doubt * model.loadings, model.variance
            )
            posterior = _posterior(table - shared, weights, given)
            scores = expected + doubt * posterior.scores
        # The shared noise is no fault, so the scores take up as much of it as they can.
        whole = _posterior(table[:1], torch.ones_like(table[:1]), model).covariance[0]
        return scores + (shared / model.variance) @ model.loadings @ whole


def _neighbours(rows: Tensor) -> Tensor:
    """The sum of the row before and the row after."""
    padded = nn.functional.pad(rows, (0, 0, 1, 1))
    return padded[:-2] + padded[2:]


def _column_units(table: Tensor) -> tuple[Tensor, Tensor]:
    """A robust centre and deviation of each column, even of one that is mostly a single value."""
    centre = table.nanmedian(0).values
    distance = (table - centre).abs()
    ordered = distance.T.sort().values
    upper = ordered.gather(1, (0.75 * (~distance.isnan()).sum(0)).long()[:, None])[:, 0] / 1.15
    varying = distance.where(distance > 0, torch.nan).nanmedian(0).values
    return centre, upper.where(upper > 0, varying.nan_to_num(1.0))


def _posterior(table: Tensor, weights: Tensor, model: _Model) -> _Posterior:
    loadings, precision = model.loadings, weights / model.variance
    k = loadings.shape[1]
    outer = (loadings[:, :, None] * loadings[:, None]).flatten(1)
    identity = torch.eye(k, dtype=table.dtype, device=table.device)
    covariance = torch.linalg.inv((precision @ outer).view(len(table), k, k) + identity)
    scores = (covariance @ ((precision * (table - model.mean)) @ loadings)[:, :, None])[:, :, 0]
    fit = model.mean + scores @ loadings.T
    fit_variance = covariance.flatten(1) @ outer.T
    others = (1 - precision * fit_variance).clamp_min(1e-3)
    surprise = ((table - fit) / others).square() / (model.variance + fit_variance / others)
    return _Posterior(scores, covariance, fit, surprise)
