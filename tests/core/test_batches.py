"""Small matrices that are solved together get the answers that they would get alone."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import lrpca
from lrpca.core.algebra import factors as algebra
from lrpca.core.data.stack import Stack
from lrpca.core.driver import audit, stacks
from lrpca.core.driver.stack_run import StackFit
from lrpca.kernels import Pair
from lrpca.kernels.cuda import trial
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.exact.layers import AdaptiveLayer
from lrpca.training.mixture import Recipe, make_problem
from tests.kernels.test_triton_devices import CUDA, PretendDevice

PLAIN = Recipe((48, 40), rank=2, density=0.05, size=5)
KINDS = [
    *(replace(PLAIN, rank=rank) for rank in (1, 2, 3, 4)),
    replace(PLAIN, noise=0.05),
    replace(PLAIN, rank=3, noise=0.01, scale=1e-6),
    replace(PLAIN, observed=0.85, scale=1e6),
    replace(PLAIN, mean=3.0, rank=3),
]


def stacked(recipes, dtype=torch.float32):
    problems = [make_problem(recipe, seed, dtype) for seed, recipe in enumerate(recipes)]
    Y = [p.Y if p.mask is None else p.Y.where(p.mask, torch.nan) for p in problems]
    return torch.stack(Y), torch.stack([p.truth.rows @ p.truth.cols.T for p in problems])


def together(result):
    groups = zip(result._fits, result._places, strict=True)
    return sorted(k for fit, places in groups if isinstance(fit, StackFit) for k in places)


def error(low_rank, truth):
    return ((low_rank - truth).norm() / truth.norm()).item()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_each_matrix_has_its_own_rank_and_status(dtype):
    Y, truth = stacked(KINDS, dtype)
    result = lrpca.decompose(Y)
    assert together(result) == list(range(len(KINDS)))
    assert (result.status, result.rank, result.low_rank.dtype) == ("converged", 4, dtype)
    for k, recipe in enumerate(KINDS):
        one, alone = result[k], lrpca.decompose(Y[k])
        assert (one.rank, one.status) == (recipe.rank, "converged" if recipe.noise else "exact")
        assert error(one.low_rank, truth[k]) < max(1e-5, 1.1 * error(alone.low_rank, truth[k]))
        assert (one.outliers != alone.outliers).sum() <= (5 if recipe.noise else 0)
        assert not recipe.noise or one.noise == pytest.approx(alone.noise, rel=0.1)


def test_the_arrays_are_those_of_the_members_in_order(monkeypatch):
    monkeypatch.setattr(stacks, "_CPU_ENTRIES", 10_000)
    Y = stacked([*KINDS, PLAIN, PLAIN])[0]
    Y[2] = 0
    Y /= Y.nan_to_num().abs().mean((1, 2), keepdim=True).clamp_min(1e-9)
    result = lrpca.decompose(Y)
    assert together(result) == [0, 1, *range(3, 10)]
    for name in ("low_rank", "sparse", "residual", "repaired", "outliers", "scores"):
        members = torch.stack([getattr(result[k], name) for k in range(len(Y))])
        within = {"atol": 0.1 if name == "scores" else 1e-4, "rtol": 1e-2, "equal_nan": True}
        torch.testing.assert_close(getattr(result, name), members, **within)
    torch.testing.assert_close(result.left @ result.right.mT, result.low_rank)
    torch.testing.assert_close(result.at([0, 5], [1, 7]), result.low_rank[:, [0, 5], [1, 7]])


def test_a_mask_hides_entries_as_nan_does():
    Y = stacked([PLAIN] * 8)[0].numpy()
    mask = np.random.default_rng(0).random(PLAIN.shape) < 0.9
    masked = lrpca.decompose(np.where(mask, Y, 99), 2, mask=mask)
    assert len(together(masked)) == 8
    assert np.array_equal(masked.low_rank, lrpca.decompose(np.where(mask, Y, np.nan), 2).low_rank)


@pytest.mark.filterwarnings("ignore::lrpca.ConvergenceWarning")
@pytest.mark.parametrize("rank", [None, 4])
def test_no_wrong_answer_is_exact(rank):
    hard = [
        *(replace(PLAIN, density=density) for density in (0.3, 0.6, 0.8)),
        *(replace(PLAIN, density=0.1, block=side) for side in (4, 8)),
        replace(PLAIN, rank=4, condition=300),
        replace(PLAIN, levels=3),
        replace(PLAIN, rank=6),
    ]
    Y, truth = stacked(2 * hard)
    result = lrpca.decompose(Y, rank, max_iter=40)
    errors = [error(result[k].low_rank, truth[k]) for k in range(len(Y))]
    exact = [k for k in together(result) if result[k].status == "exact"]
    assert max(errors) > 0.01 and max(errors[k] for k in exact) < 2e-5


def test_the_audit_refuses_a_line_that_is_wrong_or_not_fixed():
    generator = torch.Generator().manual_seed(0)
    left, right = (torch.randn(length, 2, generator=generator) for length in PLAIN.shape)
    Y, lefts = (left @ right.T).repeat(4, 1, 1), left.repeat(4, 1, 1)
    lefts[1, 0] += 0.01
    Y[2, 0, 2:] += 5  # Any row fits two entries.
    Y[3, :24, :20] = Y[3, 24:, 20:] = 9  # Two blocks, which nothing ties together.
    data = Stack(Y).with_numbers_on_host()
    factors = algebra.scaled(Pair(lefts, right.repeat(4, 1, 1)), data.gain)
    found = audit.is_exact(data, factors, torch.full((4, 1), 1e-5))
    assert found.flatten().tolist() == [True, False, False, False]


def test_a_bad_matrix_is_still_an_error():
    Y = stacked([PLAIN] * 8)[0]
    Y[5] = torch.nan
    with pytest.raises(ValueError, match="observed"):
        lrpca.decompose(Y)


def test_a_layer_of_ones_own_is_not_passed_over():
    class Own(AdaptiveLayer):
        def values(self, stats, stillness):
            seen.add((stats.scales.rows.shape, type(stats.typical)))
            return super().values(stats, stillness)

    network, seen = AdaptiveNetwork(), set()
    network.layers[0] = Own()
    assert not together(lrpca.decompose(stacked([PLAIN] * 8)[0], 2, method=network))
    assert seen == {((48,), float)}


def test_a_device_does_no_more_operations_for_a_larger_batch(monkeypatch):
    monkeypatch.setattr(stacks, "FEWEST_ENTRIES", 1)
    monkeypatch.setattr(trial, "triton_works", lambda *_: False)
    (Y, _), counts = stacked(KINDS), []
    here = lrpca.decompose(Y)
    for copies in (1, 8):
        with PretendDevice() as device:
            result = lrpca.decompose(Y.repeat(copies, 1, 1).to(CUDA))
            assert result.low_rank.device == result.outliers.device == CUDA
            counts.append((device.operations, device.waits.total()))
            assert not device.strays and len(together(result)) == copies * len(Y)
            assert all(error(result.low_rank[k].cpu(), here.low_rank[k]) < 2e-3 for k in range(8))
    assert all(0 < many <= 1.02 * few for few, many in zip(*counts, strict=True))


def test_tables_with_no_rank_share_their_layers_and_keep_their_answers():
    generator = torch.Generator().manual_seed(0)
    left, right = (torch.randn(9, k, 10, generator=generator).double() for k in (80, 10))
    Y = left / torch.arange(1, 11) @ right + 4 * (torch.rand(9, 80, 10, generator=generator) < 0.03)
    Y[2], Y[4, ::7, 3], Y[6, 5] = left[2, :, :2] @ right[2, :2], torch.nan, torch.nan
    network, sizes = lrpca.load_pretrained(), []
    network.covariance.layers[0].register_forward_hook(lambda *x: sizes.append(len(x[2].trust)))
    with pytest.warns(UserWarning, match="no observed entry"):
        batch = lrpca.decompose(Y, method=network)
        assert max(sizes) > 2
        for k, matrix in enumerate(Y):
            alone = lrpca.decompose(matrix).low_rank
            torch.testing.assert_close(batch[k].low_rank, alone, equal_nan=True, atol=1e-6, rtol=0)


def test_a_few_matrices_of_a_lower_rank_are_not_given_that_of_the_rest():
    noisy = replace(PLAIN, shape=(64, 64), noise=0.05, density=0.1)
    ranks = [3] * 20 + [2, 2, 1, 1]
    Y, truth = stacked([replace(noisy, rank=rank) for rank in ranks])
    result = lrpca.decompose(Y, 3)
    assert [result[k].rank for k in range(len(Y))] == ranks
    assert max(error(result.low_rank[k], truth[k]) for k in range(len(Y))) < 0.05
