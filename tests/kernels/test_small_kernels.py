"""The CPU's kernels for samples and factors, each against plain torch."""

import pytest
import torch

from lrpca import kernels
from lrpca.core import factors as algebra
from lrpca.kernels import Pair, factors_cpu, peak, peak_cpu, reference, samples_cpu
from lrpca.network.adaptive import newton

pytestmark = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])


def normal(*size, dtype, seed=0):
    return torch.randn(
        *size, dtype=dtype, generator=torch.Generator().manual_seed(seed + sum(size))
    )


def assert_near(found, expected, dtype):
    close = 1e-9 if dtype == torch.float64 else 2e-4
    found, expected = (torch.as_tensor(x, dtype=torch.float64) for x in (found, expected))
    torch.testing.assert_close(found, expected, rtol=close, atol=close * 0.1)


@pytest.mark.parametrize(("length", "size", "rank"), [(1, 1, 0), (63, 17, 3), (200, 64, 5)])
def test_quantiles_of_sampled_lines(length, size, rank, dtype):
    values = normal(length, 90, dtype=dtype)
    values[values > 1], values[values < -1], values[5:7] = torch.nan, 0, torch.nan
    picked = torch.arange(size) + 3
    stored = samples_cpu.gather(values, picked)
    torch.testing.assert_close(stored, values[:, picked].T, equal_nan=True)
    gain = Pair(*(normal(n, dtype=dtype).exp() for n in values.shape))
    factors = Pair(*(normal(n, rank, dtype=dtype) for n in values.shape))
    factors.rows[::2] = 0
    lines = reference.sampled_residuals(stored, picked, gain, factors)
    for levels, nonzero in (
        ([0.3, 0.9], True),
        ([torch.linspace(0, 1, length, dtype=dtype)], False),
    ):
        found = kernels.sampled_quantiles(stored, picked, gain, factors, levels, nonzero)
        assert_near(found, kernels.row_quantiles(lines, levels, nonzero), dtype)


@pytest.mark.parametrize(("count", "clean"), [(5, 1.0), (1001, 0.9), (8192, 0.15)])
def test_the_peak_and_the_survey(count, clean, dtype):
    residuals = normal(count, dtype=dtype)
    residuals[int(clean * count) :] *= 300
    assert_near(
        peak_cpu.measure(residuals, 0.02 * count), peak.measure(residuals, 0.02 * count), dtype
    )
    quantiles = Pair(*(0.2 * normal(n, dtype=dtype).abs() for n in (37, 50)))
    at = torch.arange(count)
    arguments = (residuals, at % 37, at % 50, quantiles, 0.05, 0.02 * count)
    assert_near(peak_cpu.survey(*arguments), peak.survey(*arguments), dtype)


def test_a_peak_at_zero(dtype):
    residuals = normal(100, dtype=dtype) * (torch.arange(100) < 30)
    assert peak_cpu.measure(residuals, 5.0) == (0, 70) == peak.measure(residuals, 5.0)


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


@pytest.mark.parametrize(("length", "rank"), [(63, 1), (200, 7)])
def test_a_side_of_the_newton_step(length, rank, dtype):
    factor, pull = (normal(length, rank, dtype=dtype, seed=seed) for seed in (0, 1))
    scales, weight = normal(length, dtype=dtype).exp(), normal(length, 1, dtype=dtype).exp()
    fused, plain = (kind(factor, scales, 0.7) for kind in (newton._FusedSide, newton._Side))
    for name in ("probe", "leverage", "largest_leverage"):
        assert_near(getattr(fused, name), getattr(plain, name), dtype)
    assert_near(fused.moved(pull, weight, 0.9), plain.moved(pull, weight, 0.9), dtype)


@pytest.mark.parametrize("power", [-2.5, 0.0, 0.7])
def test_thresholds_of_lagging_lines(power, dtype):
    scales = normal(63, dtype=dtype).exp()
    expected = 4 * scales * (scales / 0.8).clamp(1, 3) ** power
    assert_near(factors_cpu.lenient(scales, 0.8, 4.0, power), expected, dtype)
