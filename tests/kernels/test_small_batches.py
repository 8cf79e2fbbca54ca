"""The CPU's small kernels on a batch, against the same kernels on each of its members."""

import pytest
import torch

from lrpca.kernels import Pair, Sums
from lrpca.kernels.cpu import (
    fitted,
    peak,
    quantiles,
    ratios,
    samples,
    steps,
    survey,
    systems,
    thin,
    threads,
)
from lrpca.kernels.reference.gram import inverse
from lrpca.kernels.spec import LineSamples
from tests.kernels.test_small_kernels import assert_near, normal

pytestmark = pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
COUNT, M, N, RANK, SAMPLED = 5, 37, 20, 3, 301
AT = Pair(torch.arange(SAMPLED) % M, torch.arange(SAMPLED) % N)
PICKED = Pair(torch.arange(0, N, 2), torch.arange(1, M, 3))


def cases(dtype):
    """Each kernel with its arguments."""
    seeds = iter(range(0, 10**6, 1000))

    def draw(*size):
        return normal(COUNT, *size, dtype=dtype, seed=next(seeds))

    def positive(*width):
        return Pair(draw(M, *width).exp(), draw(N, *width).exp())

    def number():
        return draw(1).sigmoid()

    factors, old = (Pair(draw(M, RANK), draw(RANK, N).mT) for _ in range(2))
    matrix, values, scales = draw(M, N), draw(SAMPLED), positive()
    stored = Pair(matrix[:, :, PICKED.rows].mT, matrix[:, PICKED.cols])
    lines, levels = LineSamples(stored, PICKED, scales), [number(), 0.4]
    rows = stored.rows, PICKED.rows, scales, factors
    sizes = [draw(M).exp() for _ in range(3)]
    return [
        (steps.line_thresholds, scales, number(), 4.0, torch.tensor(0.5)),
        (steps.regressors, factors, scales, number()),
        (steps.step_factors, factors, old, Sums(positive(RANK), positive(1)), number(), 0.25),
        (survey.survey, values, AT, factors, scales, number() / 10, 5 * number()),
        (survey.survey_lines, lines, levels, values, AT, factors, 1e-3, 5 * number()),
        (survey.mean_influence, values, AT, factors, scales, number()),
        (lambda *x: quantiles.line_quantiles(*x)[0], *rows, [*levels, draw(M).sigmoid()], True),
        (peak.measure, values, AT, factors, number()),
        (peak.measure, values, None, None, 3.0),
        (thin.compare_factors, factors, old),
        (thin.compare_factors, factors, None),
        (thin.qr, factors.cols),
        (thin.shrinking_gains, factors, Pair(*(side / 10 for side in scales))),
        (fitted.line_extremes, factors.rows, draw(M, 2).exp(), *sizes[:2], 0.1),
        (ratios.line_ratios, sizes[:2], levels, 40 * sizes[2], 64, 1.5),
        (samples.gather, matrix, PICKED.rows),
        (samples.pick, matrix.mT.contiguous().mT, AT),
        (samples.scaled, values, AT, scales),
        (samples.residuals, values, AT, factors),
    ]


def member(value, k):
    if isinstance(value, tuple | list):
        parts = [member(part, k) for part in value]
        return value._make(parts) if hasattr(value, "_make") else parts
    if not (isinstance(value, torch.Tensor) and value.ndim > 1):
        return value
    return value[k].item() if value.shape == (COUNT, 1) else value[k]


@pytest.mark.parametrize("count", [1, 3])
def test_a_batch_gives_what_each_member_gives(count, dtype, monkeypatch):
    monkeypatch.setattr(threads, "_LEAST_WORK_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: count)
    for kernel, *arguments in cases(dtype):
        found = kernel(*arguments)
        for k in range(COUNT):
            assert_near(member(found, k), kernel(*member(arguments, k)), dtype)


def test_numbers_come_back_as_columns(dtype):
    for number in peak.measure(normal(COUNT, 50, dtype=dtype), None, None, 0.0):
        assert (number.shape, number.dtype) == ((COUNT, 1), dtype)


def test_gaps_in_a_sample_count_for_nothing(dtype):
    *_, values, _, factors, scales, floor, discount = cases(dtype)[3]
    values[normal(COUNT, SAMPLED, dtype=dtype) > 0.3] = torch.nan
    for kernel, *others in [
        (survey.survey, scales, floor, discount),
        (survey.mean_influence, scales, floor),
        (peak.measure, discount),
    ]:
        found = kernel(values, AT, factors, *others)
        for k, seen in enumerate(values.isfinite()):
            at = Pair(AT.rows[seen], AT.cols[seen])
            expected = kernel(values[k, seen], at, *member([factors, *others], k))
            assert_near(member(found, k), expected, dtype)


def test_one_member_that_a_kernel_cannot_serve_is_reported(dtype):
    _, lines, levels, values, at, factors, *numbers = cases(dtype)[4]
    lines.stored.rows[3, :, 5] = torch.nan
    assert survey.survey_lines(lines, levels, values, at, factors, *numbers) is None
    terms = (lines.stored.rows, PICKED.rows, lines.gain, factors, [0.5], False)
    (found,), gaps = quantiles.line_quantiles(*terms)
    assert gaps and found.isnan().nonzero().tolist() == [[3, 5]]
    factors.rows[3, :, 1] = factors.rows[3, :, 0]
    assert thin.qr(factors.rows) is None


def test_the_triangle_of_a_qr_has_a_positive_diagonal(dtype):
    matrices = normal(COUNT, M, RANK, dtype=dtype)
    basis, triangle = torch.linalg.qr(matrices)
    signs = triangle.diagonal(0, 1, 2).sign()
    assert_near(thin.qr(matrices), (basis * signs[:, None], triangle * signs[..., None]), dtype)


@pytest.mark.parametrize("batch", [(), (COUNT,)])
@pytest.mark.parametrize("rank", [1, 2, 7])
def test_many_small_systems(rank, batch, dtype):
    roots = normal(*batch, M, rank, 3 * rank + 5, dtype=dtype)
    grams, targets = roots @ roots.mT, normal(*batch, M, rank, dtype=dtype)
    grams[..., 0, :, :] = targets[..., 0, :] = 0
    expected = (inverse(grams) @ targets[..., None])[..., 0]
    for given in (grams, grams[(..., *torch.triu_indices(rank, rank))]):
        assert_near(systems.solve(given, targets), expected, dtype)


@pytest.mark.parametrize("held", [1, 3, 6])
def test_systems_that_have_lost_rank_are_still_met(held, dtype):
    roots = normal(2000, 8, held, dtype=dtype)
    grams, targets = roots @ roots.mT, roots.sum(-1)
    met = (grams.double() @ systems.solve(grams, targets).double()[..., None])[..., 0]
    assert ((met - targets).norm(dim=1) / targets.norm(dim=1)).max() < 1e-2


def test_a_ratio_of_one_stays_in_its_bin_when_it_is_rounded(dtype):
    sizes = normal(1000, dtype=dtype).abs()
    found = []
    for nudge in (-2, 0, 2):
        sizes[:400] = 1 + nudge * torch.finfo(dtype).eps
        found.append(peak.measure(sizes, None, None, 10.0))
    assert_near(found, [found[1]] * 3, dtype)
