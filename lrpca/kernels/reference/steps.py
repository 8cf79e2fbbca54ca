"""What `kernels.steps` defines, in plain torch."""

from torch import Tensor

from lrpca.kernels.reference.gram import inverse
from lrpca.kernels.reference.quantiles import median
from lrpca.kernels.scalars import Scalar, per_matrix, scalar
from lrpca.kernels.spec import Pair, Sums


def line_thresholds(scales: Pair, typical: Scalar, multiplier: Scalar, power: Scalar) -> Pair:
    return Pair(*(multiplier * x * (x / typical).clamp(1, 3) ** power for x in scales))


def line_weights(scales: Tensor, cutoff: Scalar) -> Tensor:
    """q = min(1, cutoff / s)² for the scale s of each line: the inverse variance of noisy ones."""
    return (cutoff / scales).clamp_max(1.0) ** 2


def probe_and_leverage(factor: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    weighted = factor * weights[..., None]
    probe = weighted @ inverse(weighted.mT @ factor)
    return probe, (probe * factor).sum(-1, keepdim=True)


def regressors(
    factors: Pair, scales: Pair, cutoff: Scalar
) -> tuple[Pair, Pair, tuple[Scalar, ...]]:
    sides = (
        probe_and_leverage(f, line_weights(x, cutoff)) for f, x in zip(factors, scales, strict=True)
    )
    probes, leverage = (Pair(*kind) for kind in zip(*sides, strict=True))
    return probes, leverage, tuple(scalar(side.amax(-2)) for side in leverage)


def correction(pull: Tensor, weight: Tensor, least: float) -> Tensor:
    """Each line's pull over its curvature, which counts as at least `least` of the median."""
    curvature = weight / pull.shape[-1]
    return pull / curvature.clamp_min(least * per_matrix(scalar(median(curvature[..., 0]))) + 1e-12)


def step_factors(factors: Pair, probes: Pair, sums: Sums, step: Scalar, least: float) -> Pair:
    sides = []
    for factor, probe, pull, weight in zip(factors, probes, *sums, strict=True):
        move = correction(pull, weight, least)
        sides.append(factor + per_matrix(step) * (move - 0.5 * factor @ (probe.mT @ move)))
    return Pair(*sides)
