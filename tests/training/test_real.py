import sys

import numpy as np
import torch

from benchmarks.real import Spoiled, by
from lrpca import load_pretrained
from lrpca.network.covariance import CovarianceNetwork
from lrpca.training.cli import main
from lrpca.training.real import LifelikeProblems

SHORT = ("fit.stage_steps=2", "tail.steps=2", "fit.joint_steps=6", "data.entries=[300,1000]")


def test_problems_are_finite_repeat_from_their_seed_and_have_faults_and_gaps():
    source = LifelikeProblems((100, 3000))
    first, again = ([source.draw(np.random.default_rng(k)) for k in range(60)] for _ in range(2))
    for problem, twin in zip(first, again, strict=True):
        torch.testing.assert_close(problem.Y, twin.Y, rtol=0, atol=0, equal_nan=True)
        assert problem.clean.isfinite().all() and not problem.Y.isinf().any()
    assert sum(bool(((p.Y - p.clean).abs() > 0).any() and p.Y.isnan().any()) for p in first) > 40


def test_the_recipe_trains_every_layer_for_real_data_and_no_other(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "argv", ["train", "experiment=real", *SHORT, f"output={tmp_path}/run"])
    main()
    trained, shipped = load_pretrained(tmp_path / "run/model.safetensors"), load_pretrained()
    torch.testing.assert_close(trained.tail.state_dict(), shipped.tail.state_dict())
    layers = (*trained.covariance.layers, trained.covariance.tail, trained.covariance.placement)
    assert all(layer.cells.last.weight.any() for layer in layers)  # They start at zero.


def test_training_is_what_makes_the_flags_believable(data_dir):
    spoiled = Spoiled.of(np.load(data_dir / "matrices/chlorine.npz")["values"])
    untrained = load_pretrained()
    untrained.covariance = CovarianceNetwork()
    before, after = (spoiled.figures(by(method)) for method in (untrained, "lrpca"))
    assert after.repair < 0.5 * before.repair and after.false < 0.2 * before.false
