"""The CPU's kernels for samples and factors, each against plain torch."""

import math

import pytest
import torch

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.observations import Observations
from lrpca.kernels import Influence, Pair, Sums, reference, residuals, samples, steps, thin
from lrpca.kernels.cpu import fitted as cpu_fitted
from lrpca.kernels.cpu import threads
from lrpca.kernels.ratios import ratios_beyond_chance
from lrpca.kernels.reference import fitted as reference_fitted
from lrpca.kernels.reference import peak
from lrpca.kernels.reference.quantiles import row_quantiles
from lrpca.kernels.samples import Sample

pytestmark = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def normal(*size, dtype, seed=0):
    return torch.randn(
        *size, dtype=dtype, generator=torch.Generator().manual_seed(seed + sum(size))
    )


def pair(*width, dtype, lengths=(63, 200), seed=0):
    return Pair(*(normal(n, *width, dtype=dtype, seed=seed) for n in lengths))


def positive(*width, **options):
    return Pair(*(side.exp() for side in pair(*width, **options)))


def followed(sides):
    """Autograd takes the twins in torch."""
    return Pair(*(side.clone().requires_grad_() for side in sides))


def assert_near(found, expected, dtype):
    if isinstance(found, tuple | list):
        for each in zip(found, expected, strict=True):
            assert_near(*each, dtype)
        return
    close = 1e-9 if dtype == torch.float64 else 2e-4
    found, expected = (torch.as_tensor(x, dtype=torch.float64).squeeze() for x in (found, expected))
    torch.testing.assert_close(found, expected, rtol=close, atol=close * 0.1)


@pytest.mark.parametrize(("length", "size", "rank"), [(1, 1, 0), (63, 17, 3), (200, 64, 5)])
def test_quantiles_of_sampled_lines(length, size, rank, dtype):
    values = normal(length, 90, dtype=dtype)
    values[values > 1], values[values < -1], values[5:7] = torch.nan, 0, torch.nan
    picked = torch.arange(size) + 3
    stored = samples.gather_columns(values, picked)
    torch.testing.assert_close(stored, values[:, picked].T, equal_nan=True)
    gain = Pair(*(normal(n, dtype=dtype).exp() for n in values.shape))
    factors = Pair(*(normal(n, rank, dtype=dtype) for n in values.shape))
    factors.rows[::2] = 0
    lines = reference.sampled_residuals(stored, picked, gain, factors)
    for levels, nonzero in (
        ([0.3, 0.9], True),
        ([torch.linspace(0, 1, length, dtype=dtype)], False),
    ):
        found = samples.sampled_quantiles(stored, picked, gain, factors, levels, nonzero)
        assert_near(found, row_quantiles(lines, levels, nonzero), dtype)


def test_quantiles_among_ties_at_every_order(dtype):
    stored = (2 * normal(13, 40, dtype=dtype)).round()
    ones, nothing = (
        Pair(stored[0] * 0 + 1, stored[:, 0] * 0 + 1),
        pair(0, dtype=dtype, lengths=(40, 13)),
    )
    for order, expected in enumerate(stored.abs().sort(0).values):
        terms = (torch.arange(13), ones, nothing, [(order + 0.5) / 13], False)
        assert torch.equal(samples.sampled_quantiles(stored, *terms)[0], expected)


def sample_of(count, clean, dtype):
    """Of a 63 x 200 matrix, and the factors of its clean part."""
    factors, noise, at = pair(3, dtype=dtype), normal(count, dtype=dtype), torch.arange(count)
    noise[int(clean * count) :] *= 300
    rows, cols = at % 63, at % 200
    return Sample(rows, cols, reference.product_at(factors, rows, cols) + noise), factors


def test_entries_their_gains_and_their_residuals(dtype):
    sample, factors = sample_of(1001, 0.9, dtype)
    matrix, gain = normal(200, 63, dtype=dtype).T, positive(dtype=dtype)
    assert torch.equal(samples.gather_entries(matrix, sample.at), matrix[sample.rows, sample.cols])
    assert_near(sample.scaled(gain), sample.scaled(followed(gain)), dtype)
    assert_near(sample.residual(factors), sample.residual(followed(factors)), dtype)


@pytest.mark.parametrize(("count", "clean"), [(5, 1.0), (1001, 0.9), (8192, 0.15)])
def test_the_peak_and_the_survey(count, clean, dtype):
    (sample, factors), discount = sample_of(count, clean, dtype), 0.02 * count
    errors = sample.residual(factors)
    expected = peak.measure(errors, discount)
    assert_near(residuals.measure_peak(errors, discount), expected, dtype)
    assert_near(residuals.measure_fit(sample, factors, discount), expected, dtype)
    terms = (Pair(*(0.2 * side.abs() for side in pair(dtype=dtype))), 0.05, discount)
    expected = peak.survey(errors, sample.at, *terms)
    assert_near(residuals.survey(sample, factors, *terms), expected, dtype)


@pytest.mark.parametrize("lengths", [(9, 5), (20, 37)])
@pytest.mark.parametrize("in_order", [True, False])
def test_a_sample_of_every_entry(in_order, lengths, dtype):
    (m, n), factors = lengths, pair(3, dtype=dtype, lengths=lengths)
    at = torch.arange(m * n)
    at[-2:] = at[-2:] if in_order else at[-2:].flip(0)
    sample = Sample(at // n, at % n, normal(m * n, dtype=dtype))
    errors = sample.values - reference.product_at(factors, *sample.at)
    assert_near(sample.residual(factors), errors, dtype)
    terms = (positive(dtype=dtype, lengths=lengths), 0.05, 1.0)
    expected = peak.survey(errors, sample.at, *terms)
    assert_near(residuals.survey(sample, factors, *terms), expected, dtype)


def test_a_peak_at_zero(dtype):
    errors = normal(100, dtype=dtype) * (torch.arange(100) < 30)
    assert residuals.measure_peak(errors, 5.0) == (0, 70) == peak.measure(errors, 5.0)


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("lost", [0, 5])
def test_a_survey_in_one_call(count, lost, dtype, monkeypatch):
    monkeypatch.setattr(threads, "_LEAST_WORK_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: count)
    data = DenseObservations(normal(63, 200, dtype=dtype)).rescaled(positive(dtype=dtype))
    factors = pair(3, dtype=dtype)
    factors.rows[:lost] = torch.nan  # These lines have no quantile of their own.
    terms = (factors, 32, [0.3, 0.4], 1e-3, 50.0)
    assert_near(data.survey(*terms), Observations.survey(data, *terms), dtype)


def test_the_mean_influence(dtype):
    (sample, factors), threshold = sample_of(1001, 0.9, dtype), positive(dtype=dtype)
    found, expected = (
        residuals.mean_influence(sample, factors, Influence(limits, 0.1, "smooth"))
        for limits in (threshold, followed(threshold))
    )
    assert_near(found, expected, dtype)


@pytest.mark.parametrize("least", [1.0, 2.5])
def test_ratios_beyond_chance(least, dtype):
    (low, high), counts = positive(dtype=dtype, lengths=(63, 64)), torch.arange(63, dtype=dtype) * 2
    high, sampled = high[1:], counts.clamp(1, 64)

    def shrunk(ratio, level):
        excess = ratio.log().clamp_min(1e-9)
        return (excess - (9 / (level * sampled)).clamp_min(math.log(least) ** 2) / excess).relu()

    expected = (shrunk(low / low.median(), 0.3) - shrunk(high.median() / high, 0.6)).exp()
    assert_near(
        ratios_beyond_chance([low, high], (0.3, 0.6), counts, 64, least), (expected, 1), dtype
    )
    even = [torch.ones_like(low)] * 2
    assert_near(ratios_beyond_chance(even, (0.3, 0.6), counts, 64, least), (even[0], 0), dtype)


@pytest.mark.parametrize("rank", [1, 4, 16, 17])
@pytest.mark.parametrize("step", [1e-4, 1.0])
def test_the_change_between_estimates(rank, step, dtype):
    old = Pair(*(normal(n, rank, dtype=dtype) for n in (63, 40)))
    new = Pair(*(f + step * normal(*f.shape, dtype=dtype, seed=1) for f in old))
    before, after = (f.rows.double() @ f.cols.double().T for f in (old, new))
    change = algebra.Change(new, old)
    assert_near(change.size, after.square().mean().sqrt(), dtype)
    assert_near(change.distance / (after - before).square().mean().sqrt(), 1, dtype)
    assert change.weakest == pytest.approx(torch.linalg.svdvals(after)[rank - 1].item(), rel=0.01)


@pytest.mark.parametrize("rank", [1, 7])
def test_the_newton_step(rank, dtype):
    factors, scales = pair(rank, dtype=dtype), positive(dtype=dtype)
    sums = Sums(pair(rank, dtype=dtype, seed=1), positive(1, dtype=dtype))
    outcomes = []
    for each in (factors, followed(factors)):
        sides = steps.regressors(each, scales, 0.7)
        outcomes.append((sides, steps.step_factors(each, sides.probes, sums, 0.9, 0.25)))
    assert_near(*outcomes, dtype)


@pytest.mark.parametrize("power", [-2.5, 0.0, 0.7])
def test_thresholds_of_lagging_lines(power, dtype):
    scales = positive(dtype=dtype)
    expected = steps.line_thresholds(followed(scales), 0.8, 4.0, power)
    assert_near(steps.line_thresholds(scales, 0.8, 4.0, power), expected, dtype)


@pytest.mark.parametrize(("length", "width"), [(1, 1), (3, 5), (9, 9), (201, 16)])
@pytest.mark.parametrize("kind", ["plain", "ill", "dependent", "zero", "tiny", "huge"])
def test_qr(length, width, kind, dtype):
    matrix, info = normal(length, width, dtype=dtype), torch.finfo(dtype)
    if kind in ("ill", "dependent"):
        matrix = matrix[:, :1] + matrix * (1e3 * info.eps if kind == "ill" else 0)
    unit = {"zero": 0.0, "tiny": info.tiny**0.7, "huge": info.max**0.7}.get(kind, 1.0)
    basis, triangle = thin.qr(matrix * unit)
    assert_near(basis.T @ basis, torch.eye(min(length, width)), dtype)
    assert_near(basis @ triangle.triu() / (unit or 1), matrix * bool(unit), dtype)


def test_gains_that_shrink_large_lines(dtype):
    factors, least = pair(4, dtype=dtype), Pair(*(0.5 * side for side in positive(dtype=dtype)))
    expected = thin.shrinking_gains(factors, followed(least))
    assert_near(thin.shrinking_gains(factors, least), expected, dtype)


@pytest.mark.parametrize("rank", [0, 3])
def test_the_extremes_of_fitted_lines(rank, dtype):
    sizes = [normal(63, *width, dtype=dtype, seed=k).exp() for k, width in enumerate([[2], [], []])]
    terms = (normal(63, rank, dtype=dtype), *sizes, 0.1)
    assert_near(cpu_fitted.line_extremes(*terms), reference_fitted.extremes(*terms), dtype)


def test_a_gram_matrix_with_no_inverse_moves_nothing(monkeypatch, dtype):
    monkeypatch.setattr("lrpca.kernels.thin.eased", lambda grams: grams)
    grams = torch.stack([torch.ones(2, 2), 2 * torch.eye(2)]).to(dtype)
    targets = torch.tensor([[1.0, 2.0]] * 2, dtype=dtype, requires_grad=True)
    assert algebra.solve(grams, targets).tolist() == [[0, 0], [0.5, 1]]
