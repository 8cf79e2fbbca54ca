"""Problems that are alike share a step's operations, and teach what they would alone."""

import numpy as np
import torch

from lrpca import load_pretrained
from lrpca.training import steps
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
