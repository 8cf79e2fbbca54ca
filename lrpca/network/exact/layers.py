"""The learned layers. Every parameter is a multiplier on a statistic of the residual."""

import math
import operator

import torch
from torch import Tensor, nn

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.observations import Observations
from lrpca.core.residuals.spectral import pull_svd
from lrpca.kernels import Influence, Pair
from lrpca.kernels.backends import is_cpu_no_grad
from lrpca.kernels.residuals import mean_influence
from lrpca.kernels.scalars import Scalar, at_least, at_most, beside, per_matrix
from lrpca.kernels.steps import line_thresholds
from lrpca.network.exact.components import new_components, pruned
from lrpca.network.exact.newton import OwnGrams, newton_step
from lrpca.network.exact.patches import without_patches
from lrpca.network.exact.statistics import ResidualStats

# Reweighted least squares cannot go uphill with a step under 2.
LARGEST_STEP = 1.9
# Before training: nearly hard thresholding, at so many deviations.
THRESHOLD, _SOFTNESS = 3.0, 0.03
# The feature for the tail of the noise is centred here, so that its weight is free of the bias.
_USUAL_TAIL = 0.6
# Problems with a smaller and a larger `sampling_error` get a slope each, so that neither kind is
# tuned at the other's cost.
_USUAL_ERROR = 0.25


def _log_multiplier(value: float) -> nn.Parameter:
    """A bias, and no weight yet on any of the five other features."""
    return nn.Parameter(torch.tensor([math.log(value), 0.0, 0.0, 0.0, 0.0, 0.0]))


class _Thresholding(nn.Module):
    """The sparse step that all layers share. It takes the place of the paper's S = soft(E, ζ).

    With E = Y − L Rᵀ, and σᵢ and σⱼ the deviations of its clean entries in row i and column j:

        ζᵢⱼ = c · max(σᵢ λᵢ, σⱼ λⱼ),    λ = clamp(σ / median σ, 1, 3)ᵖ
        W = (1 + s u³) / (1 + s u³ + u⁴),    u = |E| / ζ
        Ψ = W ∘ E,    which is E − S

    A softness s of 0 is hard thresholding, and 1 is soft. A line that lags has a wider threshold
    through its σ; the power p, called `leniency`, adds to that or, if negative, takes some back.
    Each of log c, log s, log η and p is θ · f, for learned weights θ and the six `features` f.
    """

    def __init__(self, threshold: float = THRESHOLD) -> None:
        super().__init__()
        self.log_threshold = _log_multiplier(threshold)
        self.log_softness = _log_multiplier(_SOFTNESS)
        self.log_step = _log_multiplier(1.0)
        self.log_leniency = _log_multiplier(1.0)

    def weights(self) -> tuple[Tensor, ...]:
        return self.log_threshold, self.log_softness, self.log_step, self.log_leniency

    def values(self, stats: ResidualStats, stillness: Scalar) -> tuple[Influence, Scalar]:
        """The thresholds ζ with the softness s, and the step η."""
        weights = self.weights()
        like, scales, context = stats.scales.rows, stats.scales, features(stats, stillness)
        if like.ndim == 1 and is_cpu_no_grad(*scales, *weights):
            # In Python's floats, this is many times quicker.
            logs = [sum(map(operator.mul, row.tolist(), context)) for row in weights]
            (multiplier, softness, step), power = map(math.exp, logs[:3]), logs[3]
        else:
            found = beside(like, _weighted(torch.stack(weights), context, like.dtype))
            found = found[..., None] if like.ndim > 1 else found
            multiplier, softness, step, power = found.unbind(like.ndim - 1)
            multiplier, softness, step = multiplier.exp(), softness.exp(), step.exp()
        threshold = line_thresholds(scales, beside(like, stats.typical), multiplier, power)
        return Influence(threshold, softness, "smooth"), at_most(step, LARGEST_STEP)


def _weighted(weights: Tensor, context: list[Scalar], dtype: torch.dtype) -> Tensor:
    """θ · f for each row θ of `weights`, on a device if either is."""
    if tensors := [x for x in context if isinstance(x, Tensor)]:
        terms = torch.cat([torch.zeros_like(tensors[0]) + x for x in context], -1).to(dtype)
    else:
        terms = torch.tensor(context, dtype=dtype, device="cpu")
    terms = beside(weights, terms) if terms.is_cpu else terms
    return terms @ beside(terms, weights).to(dtype).T


def features(stats: ResidualStats, stillness: Scalar) -> list[Scalar]:
    """What a layer's values depend on. None of it changes with the scale of the data."""
    # The root spreads out the small values, which tell harmless outliers from large ones.
    tail = 2 * stats.near_misses ** (1 / 3) - _USUAL_TAIL
    error = stats.sampling_error / _USUAL_ERROR - 1
    return [1.0, 1 - stats.clean, tail, at_least(-error, 0.0), at_least(error, 0.0), stillness]


class GrowthLayer(_Thresholding):
    """The initial layer, which also grows the rank: from X = 0 it is a spectral initialisation.

        U Σ Vᵀ = the singular triplets of Ψ / mean W that noise would not give, outside L and R
        L ← [L, η U √Σ],    R ← [R, V √Σ]

    It adds at most `room` components. If a rank was given, they are `expected`, and need to stand
    less far above the noise.
    """

    takes_stacks = True

    def forward(
        self, data: Observations, factors: Pair, stats: ResidualStats, room: int, expected: bool
    ) -> Pair:
        influence, step = self.values(stats, stillness=float(algebra.rank_of(factors) > 0))
        new = new_components(data, factors, influence, room, expected)
        if algebra.rank_of(new) == 0:
            return factors
        most = algebra.rank_of(factors) + room
        grown = algebra.joined(factors, Pair(per_matrix(step) * new.rows, new.cols))
        if not (expected and algebra.rank_of(grown) == most):
            grown = without_patches(grown)
        return grown if algebra.rank_of(grown) <= most else pruned(grown, most=most)

    def first(self, data: Observations, stats: ResidualStats, rank: int) -> Pair:
        """The leading `rank` components of Y, with no test of whether noise would give them."""
        influence, step = self.values(stats, stillness=0.0)
        u, sigma, v = pull_svd(data, data.nothing, influence, rank)
        weight = mean_influence(data.sample, data.nothing, influence)[1] * data.share
        return algebra.balanced(u, step * sigma / at_least(weight, 1 / math.prod(data.shape)), v)


class AdaptiveLayer(_Thresholding):
    """A layer of the default network: one step of reweighted least squares on each factor.

        Lᵢ ← Lᵢ + η Ψᵢ R (Rᵀ diag(Wᵢ) R)⁻¹    for each row i
        Rⱼ ← Rⱼ + η Ψⱼ L (Lᵀ diag(Wⱼ) L)⁻¹    for each column j

    With W = 1 this is the paper's scaled gradient step. `newton_step` says how it is computed.

    A subclass overrides `values`, which is all that blocks and shards call. `forward` must keep its
    fifth argument, with which `Unrolled` says how the step is to be computed.
    """

    takes_stacks = True

    def forward(
        self,
        data: Observations,
        factors: Pair,
        stats: ResidualStats,
        stillness: Scalar,
        own_grams: OwnGrams | None = None,
    ) -> Pair:
        influence, step = self.values(stats, stillness)
        return newton_step(data, factors, influence, step, stats, own_grams)
