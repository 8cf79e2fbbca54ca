"""A large matrix as a few of its rows and columns show it, which is enough for the early layers."""

import math

import torch
from torch import Tensor

from lrpca import kernels
from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra.sampling import spread_indices
from lrpca.core.copies import copy_as
from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.observations import Observations
from lrpca.kernels import Influence, Matrix, Pair, Sums
from lrpca.network.exact.statistics import ResidualStats

# The rows, and the columns, that are read. They pin down factors up to this rank.
_LINES, _MOST_RANK = 256, 8
# With a shorter side than this, the passes that are saved do not pay for one more layer.
_LEAST_LENGTH = 16 * _LINES
# It serves while a layer cuts the residual to this share, and this share of the entries is clean.
_QUICK, _MOSTLY_CLEAN = 0.4, 0.6


class Subsample(DenseObservations):
    """Its passes estimate each row's sums from a few columns, and each column's from a few rows."""

    whole: DenseObservations
    sampled: list[tuple[Tensor, Tensor]]
    """For each side, which lines of the other cross it, and those as stored."""

    @property
    def noise_gain(self) -> float:
        return math.sqrt(max(self.shape) / _LINES)

    def still_serves(self, before: ResidualStats, now: ResidualStats, rank: int) -> bool:
        """The whole matrix should take over as soon as progress slows."""
        quick = now.typical < _QUICK * before.typical
        return quick and now.clean > _MOSTLY_CLEAN and rank <= _MOST_RANK

    def sweep(self, factors: Pair, influence: Influence, probes: Pair, features: Pair) -> Sums:
        sums = [self._side_sums(side, factors, influence, probes, features) for side in (0, 1)]
        return Sums(*(Pair(*kind) for kind in zip(*sums, strict=True)))

    def _side_sums(
        self, side: int, factors: Pair, influence: Influence, probes: Pair, features: Pair
    ) -> tuple[Tensor, Tensor]:
        (picked, stored), nothing = self.sampled[side], self.nothing[side]
        probe, feature = probes[1 - side], features[1 - side]
        if probe.shape[1] + feature.shape[1] == 0:
            return nothing, nothing
        gain, near, threshold = (
            Pair(pair[1 - side].index_select(0, picked), pair[side])
            for pair in (self.gain, factors, influence.threshold)
        )
        scale = len(probe) / len(picked)
        some_probes, some_features = (x.index_select(0, picked) * scale for x in (probe, feature))
        if algebra.rank_of(factors):
            # Corrected so that a residual in the span of the factor gives its exact sums.
            missed = factors[1 - side].T @ probe - near.rows.T @ some_probes
            some_probes += algebra.precondition(near.rows, near.rows) @ missed
            some_features *= feature.sum(0) / some_features.sum(0).clamp_min(1e-30)
        terms = (Pair(some_probes, nothing), Pair(some_features, nothing))
        matrix, influence = Matrix(stored, None, gain), influence._replace(threshold=threshold)
        pull, weight = kernels.sweep(matrix, near, influence, *terms)
        return pull.cols, weight.cols


def subsampled(data: Observations, rank: int | None) -> Observations:
    """A `Subsample` of `data` where that saves time, and otherwise `data`."""
    if type(data) is not DenseObservations or min(data.shape) < _LEAST_LENGTH:
        return data
    plain = data.values.is_cpu and not torch.is_grad_enabled()
    if not (plain and data.complete and data.constant is None and (rank or 1) <= _MOST_RANK):
        return data
    picks = [spread_indices(data.shape[1 - side], _LINES) for side in (0, 1)]
    sampled = [(picked, data.whole_lines(picked, 1 - side)) for side, picked in enumerate(picks)]
    return copy_as(Subsample, data, whole=data, sampled=sampled)
