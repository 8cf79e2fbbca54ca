"""Problems that are alike share a step's operations, and teach what they would alone."""

import numpy as np
import pytest
import torch

from lrpca import load_pretrained
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.paper import PaperNetwork
from lrpca.training import steps
from lrpca.training.mixture import Recipe, make_problem
from lrpca.training.plan import Loss, Stage
from lrpca.training.planted import PlantedProblem

LOSS = Loss("log", "all", 1e-3)


def planted(seed, rows=40):
    rng = np.random.default_rng(seed)
    clean = rng.standard_normal((rows, 6)) / np.arange(1, 7) @ rng.standard_normal((6, 6))
    return PlantedProblem.of(clean, clean + 5 * (rng.random(clean.shape) < 0.05))


def test_planted_problems_of_one_shape_go_through_the_layers_together(monkeypatch):
    network, stage = load_pretrained().covariance, Stage(0, 2, 1)
    problems = [planted(0), planted(1), planted(2), planted(3, rows=30)]
    alone = [steps.step_losses(network, [problem], stage, LOSS)[0] for problem in problems]
    sizes, unroll = [], steps.unroll
    monkeypatch.setattr(steps, "unroll", lambda n, p: sizes.append(len(p.Y)) or unroll(n, p))
    together, _ = steps.step_losses(network, problems, stage, LOSS)
    assert sizes == [3, 1]
    torch.testing.assert_close(together, torch.cat(alone), rtol=0, atol=1e-3)


@pytest.mark.parametrize(("kind", "slack"), [(PaperNetwork, 0.03), (AdaptiveNetwork, 0.15)])
def test_a_stack_teaches_what_its_problems_would_alone(kind, slack, monkeypatch):
    recipe = Recipe((48, 40), rank=2, size=5, noise=0.02, observed=0.9, scale=100)
    problems = [make_problem(recipe, seed, torch.float64) for seed in range(8)]
    problems.append(make_problem(Recipe((30, 40), rank=2), 0))
    axes, unroll, found = [], steps.unroll, []
    monkeypatch.setattr(steps, "unroll", lambda n, p: axes.append(p.Y.ndim) or unroll(n, p))
    for groups in ([problems], [[problem] for problem in problems]):
        network = kind(2)
        losses = torch.cat([steps.step_losses(network, x, Stage(0, 3, 1), LOSS)[0] for x in groups])
        gradients = torch.autograd.grad(losses.mean(), [*network.layers.parameters()])
        found.append((losses.mean().item(), torch.cat([x.flatten() for x in gradients])))
    (loss, gradient), (alone, expected) = found
    assert axes == [3] + [2] * 10 and loss == pytest.approx(alone, abs=slack)
    assert torch.cosine_similarity(gradient, expected, 0) > 1 - slack
