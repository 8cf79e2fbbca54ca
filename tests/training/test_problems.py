import subprocess
import sys
from dataclasses import replace

import pytest
import torch

from lrpca.kernels import Pair
from lrpca.network.paper import PaperNetwork
from lrpca.training.plan import LayerFit, Loss, TailFit, Unrolling, plan_stages
from lrpca.training.search import TailSearch
from lrpca.training.synthetic import synthetic_problem


def test_the_generator_follows_the_paper():
    problem = synthetic_problem(400, 5, 0.3, dtype=torch.float64)
    low_rank = problem.truth.rows @ problem.truth.cols.T
    outliers = (problem.Y - low_rank)[low_rank != problem.Y] / low_rank.abs().mean()
    assert len(outliers) == 48_000
    quartiles = outliers.quantile(torch.linspace(0, 1, 5).double())
    assert quartiles.tolist() == pytest.approx([-1, -0.5, 0, 0.5, 1], abs=0.02)
    assert [400 * side.var().item() for side in problem.truth] == pytest.approx([1, 1], rel=0.1)


def test_the_generator_depends_on_its_seed_alone():
    first, again, other = (synthetic_problem((30, 20), 2, seed=seed).Y for seed in (1, 1, 2))
    assert first.shape == (30, 20) and torch.equal(first, again) and not torch.equal(first, other)


def test_generating_and_loading_need_no_training_libraries():
    code = (
        "import sys, lrpca, lrpca.training.synthetic; lrpca.load_pretrained('paper-10');"
        "assert not {'lightning', 'hydra', 'omegaconf'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(("width", "offset"), [(0, 1.0), (2, 1.0), (3, 1e-11), (3, 0.1)])
def test_the_error_from_factors_is_the_dense_one(width, offset):
    problem = synthetic_problem((30, 20), 3, dtype=torch.float64)
    left, right = (
        (side[:, :width] + offset * side.flip(0)[:, :width]).requires_grad_()
        for side in problem.truth
    )
    truth = problem.truth.rows @ problem.truth.cols.T
    dense = (left @ right.T - truth).square().sum() / truth.square().sum()
    factored = problem.squared_error(Pair(left, right))
    torch.testing.assert_close(factored, dense, rtol=1e-3, atol=0)
    gradients = [torch.autograd.grad(error, (left, right)) for error in (factored, dense)]
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-3 * offset)


def test_training_never_sees_masked_entries():
    problem = synthetic_problem(60, 2)
    mask = torch.arange(3600).reshape(60, 60) % 7 != 0
    errors = []
    for filler in (0.0, 1e6):
        hidden = replace(problem, Y=problem.Y.where(mask, filler), mask=mask)
        unrolling = Unrolling(PaperNetwork(), hidden)
        errors.append(unrolling.squared_error(unrolling.skip(10)))
    assert errors[0] == errors[1] < 1e-3


def test_the_losses():
    errors = [torch.tensor(1e-2), torch.tensor(1e-6)]
    assert Loss("log", "all", 1e-12)(errors).item() == pytest.approx(-2)
    assert Loss("log", "last", 1e-12)(errors).item() == pytest.approx(-3)
    assert Loss("log", "last", 0.1)(errors).item() == pytest.approx(-1, abs=1e-3)
    assert Loss("squared", "last", 1e-12)(errors).item() == pytest.approx(1e-6)


def test_stages_add_a_layer_at_a_time_then_the_tail_then_all():
    fit = LayerFit(stage_steps=5, joint_steps=7, window=2, inherit=True, batch=1, learning_rate=0.1)
    stages = [stage[:3] for stage in plan_stages(PaperNetwork(2), fit, TailFit(3, steps=6))]
    assert stages == [(0, 0, 5), (0, 1, 5), (1, 2, 5), (3, 5, 6), (0, 5, 7)]


def test_the_search_rejects_a_threshold_that_freezes_or_never_falls():
    network = PaperNetwork(2, guarded=False)
    search = TailSearch(network, {"beta": [0.1, 1.0], "phi": [0.01, 0.6, 1.0]}, layers=8)
    losses = search.losses([synthetic_problem(100, 2)], Loss("log", "last", 1e-12))
    search.choose(int(losses.argmin()))
    schedule = network.schedule()
    assert schedule["beta"] + schedule["phi"] == pytest.approx([1.0, 0.6])
