"""A layer's work before and after its pass, in plain torch or else by `steps_cpu`."""

from typing import NamedTuple

from torch import Tensor

from lrpca.kernels import steps_cpu
from lrpca.kernels.figures import Figure, figure
from lrpca.kernels.gram import inverse
from lrpca.kernels.plain import is_plain, is_thin
from lrpca.kernels.spec import Pair, Sums


class Regressors(NamedTuple):
    """Each factor F with weights q on its rows, as the regressors of the other side's lines."""

    probes: Pair
    """q F (Fᵀ q F)⁻¹, which preconditions the gradient inside the pass."""
    leverage: Pair
    largest: tuple[Figure, ...]
    """Of each side's leverage."""


def lenient(scales: Pair, typical: Figure, multiplier: Figure, power: Figure) -> Pair:
    """Thresholds at `multiplier` times the scales, and more for lines that lag."""
    if is_plain(*scales) and isinstance(multiplier, float):
        return steps_cpu.lenient(scales, typical, multiplier, power)
    return Pair(*(multiplier * x * (x / typical).clamp(1, 3) ** power for x in scales))


def trust(scales: Tensor, trusted: Figure) -> Tensor:
    """The weight q of each line: 1 up to the scale `trusted`, and less beyond it."""
    return (trusted / scales).clamp_max(1.0) ** 2


def probe_and_leverage(factor: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    weighted = factor * weights[:, None]
    probe = weighted @ inverse(weighted.T @ factor)
    return probe, (probe * factor).sum(1, keepdim=True)


def regressors(factors: Pair, scales: Pair, trusted: Figure) -> Regressors:
    if is_thin(factors.rows) and is_plain(*factors, *scales):
        return Regressors(*steps_cpu.regressors(factors, scales, trusted))
    sides = (probe_and_leverage(f, trust(x, trusted)) for f, x in zip(factors, scales, strict=True))
    probes, leverage = (Pair(*kind) for kind in zip(*sides, strict=True))
    return Regressors(probes, leverage, tuple(figure(side.max()) for side in leverage))


def correction(pull: Tensor, weight: Tensor, least: float) -> Tensor:
    """Each line's pull over its curvature, which counts as at least `least` of the median."""
    curvature = weight / pull.shape[1]
    return pull / curvature.clamp_min(least * curvature.detach().median() + 1e-12)


def moved(factors: Pair, probes: Pair, sums: Sums, step: Figure, least: float) -> Pair:
    """Both factors after a pass with the `regressors`."""
    if is_thin(factors.rows) and is_plain(*factors, *sums.pull) and isinstance(step, float):
        return steps_cpu.moved(factors, probes, sums, step, least)
    sides = []
    for factor, probe, pull, weight in zip(factors, probes, *sums, strict=True):
        move = correction(pull, weight, least)
        # Both corrections hold the block in span(L) × span(R), so each gives up half of it.
        sides.append(factor + step * (move - 0.5 * factor @ (probe.T @ move)))
    return Pair(*sides)
