"""Rows in blocks and shards that have no exact rank.

The covariance layers are fitted to a sample that all processes pool, as they are for a long
matrix in memory. Each block is placed in that fit, and what it finds is summed over all of them.
"""

import time
import warnings
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from lrpca.core.driver.loop import Progress
from lrpca.core.errors import complain
from lrpca.core.fit import Record
from lrpca.core.prediction import PredictedFit, Prediction
from lrpca.kernels import Pair
from lrpca.network.covariance import CovarianceNetwork, hidden, tiles
from lrpca.network.covariance.sample import further_rows, runs
from lrpca.network.covariance.spectrum import allowance, cut_to_rank, repaired
from lrpca.network.covariance.tally import Tally
from lrpca.scale.pilot import NoRank, pooled, refuse_unsampled
from lrpca.scale.shard import Shard, count_observed
from lrpca.scale.team import Team


class ShardFit(PredictedFit):
    """No process holds the whole, so without a rank the right factor is the identity."""

    def both_factors(self) -> Pair:
        if self.prediction.factors is not None:
            return self.prediction.factors
        columns, rows = ~self.like.isnan().all(0), torch.arange(self.rank, device=self.like.device)
        return Pair(own_factor(self.like, columns), identity(columns, rows, self.like.dtype))


def _pooled_sample(shard: Shard, team: Team, pilot: NoRank) -> Tensor:
    picked = runs(pilot.rows, shard.shape[1]).numpy()
    sample = pooled(shard, team, picked - pilot.first)[0]
    if len(picked) == pilot.rows:
        return sample
    found = team.each(
        lambda: pilot.first + further_rows(sample, shard.read, shard.shape[0]).numpy()
    )
    picked = np.unique(np.concatenate([picked, *found]))
    return sample if len(picked) == len(sample) else pooled(shard, team, picked - pilot.first)[0]


def own_factor(expected: Tensor, columns: Tensor) -> Tensor:
    """The left factor beside `identity`. An empty column's NaN belongs in that one alone."""
    return expected.where(columns, 0.0)


def identity(columns: Tensor, rows: Tensor, dtype: torch.dtype) -> Tensor:
    """These rows of the right factor of a fit with no rank. `columns` is False at empty ones."""
    ones = rows[:, None] == torch.arange(len(columns), device=rows.device)
    return ones.to(dtype).where(columns[rows, None], torch.nan)


class ShardPredictor:
    """Go through `blocks` once, and then call `finish`. All processes must do both."""

    def __init__(
        self, shard: Shard, team: Team, network: CovarianceNetwork, pilot: NoRank, started: float
    ) -> None:
        self.shard, self.team, self.network, self.started = shard, team, network, started
        self.right = None if pilot.right is None else pilot.right.to(shard.device)
        sample = _pooled_sample(shard, team, pilot)
        self.fitted, self.own = None, None
        if len(sample) == pilot.rows:
            band = tiles.predict(network, sample)
            self.own = tiles.Band(*(x[pilot.first :][: shard.shape[0]] for x in band))
        else:
            self.fitted = tiles.fit(network, sample)
            band = tiles.place_all(network, self.fitted, sample)
        self.check = hidden.check(network, sample, band)
        self.origin, self.noises = team.adopt(band.expected[:1]), band.scale.mean(0)
        self.sampled = len(sample)
        self.columns = ~(self.origin[0] if self.right is None else self.right[:, 0]).isnan()
        """False at those with no sampled entry."""
        self.tally = Tally.of(sample[:0], tiles.Band(sample[:0], sample[:0]), self.origin)
        self.empty_rows = 0

    @property
    def rank(self) -> int:
        return self.shard.shape[1] if self.right is None else self.right.shape[1]

    def blocks(self) -> Iterator[tuple[slice, Tensor, Prediction]]:
        """Some of this process's rows, their values, and what is expected of them."""
        for rows, band in self._bands():
            values = self.shard.read(rows)
            refuse_unsampled(values, self.columns, self.sampled)
            empty = count_observed(values) == 0
            expected = self.check.filled(values, band.expected) if self.check else band.expected
            found = Prediction(expected.masked_fill(empty[:, None], torch.nan), band.scale, 0.0)
            found = found if self.right is None else self._cut(found, values, self.right)
            self.tally = self.tally.plus(Tally.of(values, tiles.Band(*found[:2]), self.origin))
            self.empty_rows += int(empty.sum())
            yield rows, values, found

    def finish(self, progress: Progress | None) -> Record:
        """Sum over the processes, and warn of what the sums show."""
        *sums, rows = self.team.total(*self.tally, self.tally.good.new_tensor(self.empty_rows))
        tally = Tally(*sums)
        if empty := int(rows + (tally.observed == 0).sum()):
            message = f"{empty} rows or columns have no observed entry, and come back as NaN"
            warnings.warn(message, UserWarning, stacklevel=3)
        if doubt := tally.doubt():
            complain(doubt, stacklevel=3)
        if self.right is None:
            found = max(tally.noise(), self.check.noise if self.check else 0.0)
        else:
            found = tally.noise() * allowance(self.rank, self.shard.shape[1])
        noise = self.team.led(lambda: found)
        record = Record(0, self.rank, 1.0, noise, time.perf_counter() - self.started)
        if progress is not None:
            progress(record)
        return record

    def _bands(self) -> Iterator[tuple[slice, tiles.Band]]:
        if self.fitted is None:
            assert self.own is not None
            return iter([(slice(0, self.shard.shape[0]), self.own)])
        return tiles.placed_blocks(self.network, self.fitted, self.shard.read, self.shard.shape)

    def _cut(self, found: Prediction, values: Tensor, right: Tensor) -> Prediction:
        """Fit the repaired rows to the sample's right factor, weighing columns by their noise."""
        rows, basis = repaired(values, found) / self.noises, right / self.noises[:, None]
        left = rows.nan_to_num().double() @ torch.linalg.pinv(basis.nan_to_num().double()).T
        left = left.to(values).masked_fill(found.expected.isnan().all(1, keepdim=True), torch.nan)
        return cut_to_rank(found, values, Pair(left, right))
