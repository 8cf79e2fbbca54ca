"""A layer's work before and after its pass."""

from typing import NamedTuple

from lrpca.kernels.backends import is_cpu_no_grad, is_cpu_thin
from lrpca.kernels.cpu import steps as cpu
from lrpca.kernels.reference import steps as reference
from lrpca.kernels.reference.steps import correction, line_weights, probe_and_leverage
from lrpca.kernels.scalars import Scalar
from lrpca.kernels.spec import Pair, Sums

__all__ = [
    "Regressors",
    "correction",
    "line_thresholds",
    "line_weights",
    "probe_and_leverage",
    "regressors",
    "step_factors",
]


class Regressors(NamedTuple):
    """Each factor F with weights q on its rows, as the regressors of the other side's lines."""

    probes: Pair
    """q F (Fᵀ q F)⁻¹, which preconditions the gradient inside the pass."""
    leverage: Pair
    """The diagonal of q F (Fᵀ q F)⁻¹ Fᵀ."""
    largest: tuple[Scalar, ...]
    """Of each side's leverage."""


def line_thresholds(scales: Pair, typical: Scalar, multiplier: Scalar, power: Scalar) -> Pair:
    """ζ = multiplier · s · clamp(s / typical, 1, 3)^power, for the scale s of each line."""
    if is_cpu_no_grad(*scales, typical, multiplier, power):
        return cpu.line_thresholds(scales, typical, multiplier, power)
    return reference.line_thresholds(scales, typical, multiplier, power)


def regressors(factors: Pair, scales: Pair, cutoff: Scalar) -> Regressors:
    """With q = `line_weights(scales, cutoff)`."""
    if is_cpu_thin(factors.rows) and is_cpu_no_grad(*factors, *scales):
        return Regressors(*cpu.regressors(factors, scales, cutoff))
    return Regressors(*reference.regressors(factors, scales, cutoff))


def step_factors(factors: Pair, probes: Pair, sums: Sums, step: Scalar, least: float) -> Pair:
    """Both factors after a pass with the `regressors`: F + step · (Δ − ½ F Pᵀ Δ).

    Δ is the `correction` of F, and P its probe. The corrections of both factors hold the block in
    span(L) × span(R), so each gives up half of it.
    """
    if is_cpu_thin(factors.rows) and is_cpu_no_grad(*factors, *sums.pull, step):
        return cpu.step_factors(factors, probes, sums, step, least)
    return reference.step_factors(factors, probes, sums, step, least)
