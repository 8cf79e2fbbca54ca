"""Statistics of a sample's residuals, in plain torch or else by the CPU's kernels."""

from collections.abc import Sequence

import torch
from torch import Tensor

from lrpca.kernels import peak, peak_cpu, survey_cpu
from lrpca.kernels.figures import Figure
from lrpca.kernels.plain import is_plain
from lrpca.kernels.reference import pull_and_weight
from lrpca.kernels.samples import LineSamples, Sample
from lrpca.kernels.spec import Influence, Pair


def measure_peak(residuals: Tensor, discount: float) -> tuple[float, ...]:
    """`peak.measure`, on the host."""
    return peak_cpu.measure(residuals.cpu(), None, None, discount)


def measure_fit(sample: Sample, factors: Pair, discount: float) -> tuple[float, ...]:
    """`measure_peak` of the sample's residuals."""
    if sample.is_plain_with(factors):
        return peak_cpu.measure(sample.values, sample.at, factors, discount)
    with torch.no_grad():
        return measure_peak(sample.residual(factors), discount)


def survey(
    sample: Sample, factors: Pair, quantiles: Pair, floor: Figure, discount: float
) -> peak.Survey:
    if not sample.values.is_cpu:
        return peak.survey(sample.residual(factors), sample.at, quantiles, floor, discount)
    found = survey_cpu.survey(sample, factors, quantiles, floor, discount)
    if is_plain(*quantiles):
        return found
    return found._replace(scales=peak.scales_of(quantiles, floor, found.deviation))


def survey_lines(
    lines: LineSamples,
    levels: Sequence[Figure],
    sample: Sample,
    factors: Pair,
    floor: Figure,
    discount: float,
) -> peak.Survey | None:
    """`survey_cpu.survey_lines`, or None where that does not serve."""
    plain = sample.is_plain_with(factors) and is_plain(*lines.stored, *lines.gain)
    if not (plain and isinstance(levels[0], float)):
        return None
    return survey_cpu.survey_lines(lines, levels, sample, factors, floor, discount)


def mean_influence(sample: Sample, factors: Pair, influence: Influence) -> tuple[float, Figure]:
    """The mean square of the pulls, and the mean weight."""
    threshold, softness, shape = influence
    if shape == "smooth" and sample.is_plain_with(factors) and is_plain(*threshold, softness):
        return survey_cpu.mean_influence(sample, factors, threshold, float(softness))
    limits = threshold.rows.take(sample.rows).maximum(threshold.cols.take(sample.cols))
    pull, weight = pull_and_weight(sample.residual(factors), limits, influence)
    return float(pull.detach() @ pull.detach()) / len(pull), weight.mean()
