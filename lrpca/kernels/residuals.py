"""Statistics of a sample's residuals. `reference.peak` says what their peak is."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lrpca.kernels.backends import is_cpu, is_cpu_no_grad, is_cpu_sample
from lrpca.kernels.cpu import peak as cpu_peak
from lrpca.kernels.cpu import survey as cpu
from lrpca.kernels.reference import peak as reference
from lrpca.kernels.samples import Sample
from lrpca.kernels.scalars import Scalar, beside
from lrpca.kernels.spec import Influence, LineSamples, Pair, Survey


def measure_peak(residuals: Tensor, discount: float) -> tuple[float, ...]:
    """The deviation of the peak, and how many residuals are in it, found on the host."""
    return cpu_peak.measure(residuals.cpu(), None, None, discount)


def measure_fit(sample: Sample, factors: Pair, discount: Scalar) -> tuple[Scalar, ...]:
    """`measure_peak` of the sample's residuals. A stack's stay where they are."""
    if is_cpu_sample(sample.values, factors):
        return cpu_peak.measure(sample.values, sample.at, factors, discount)
    if sample.values.ndim > 1:
        found = reference.measure(sample.residual(factors), beside(sample.values, discount))
        return tuple(x.to(sample.values.dtype) for x in found)
    with torch.no_grad():
        return measure_peak(sample.residual(factors), discount)


def survey(
    sample: Sample, factors: Pair, quantiles: Pair, floor: Scalar, discount: Scalar
) -> Survey:
    values, fixed = sample.values, Pair(*(side.detach() for side in quantiles))
    floor = beside(values, floor.detach() if isinstance(floor, Tensor) else floor)
    if is_cpu(values):
        found = cpu.survey(values, sample.at, factors, fixed, floor, discount)
    else:
        residuals = sample.residual(factors).detach()
        found = reference.survey(residuals, sample.at, fixed, floor, beside(values, discount))
    if is_cpu_no_grad(*quantiles):
        return found
    return found._replace(scales=Pair(*(x.clamp_min(floor) * found.deviation for x in quantiles)))


def survey_lines(
    lines: LineSamples,
    levels: Sequence[Scalar],
    sample: Sample,
    factors: Pair,
    floor: Scalar,
    discount: Scalar,
) -> Survey | None:
    """`survey` with the lines' quantiles found in the same call; None if no kernel can do that."""
    compiled = is_cpu_sample(sample.values, factors) and is_cpu_no_grad(*lines.stored, *lines.gain)
    if not compiled or any(getattr(level, "shape", (1,))[-1] > 1 for level in levels):
        return None
    return cpu.survey_lines(lines, levels, sample.values, sample.at, factors, floor, discount)


def mean_influence(sample: Sample, factors: Pair, influence: Influence) -> tuple[Scalar, Scalar]:
    """The mean square of the pulls, and the mean weight."""
    threshold, softness, shape = influence
    if (
        shape == "smooth"
        and is_cpu_sample(sample.values, factors)
        and is_cpu_no_grad(*threshold, softness)
    ):
        return cpu.mean_influence(sample.values, sample.at, factors, threshold, softness)
    return reference.mean_influence(sample.residual(factors), sample.at, influence)
