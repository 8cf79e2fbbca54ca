import numpy as np
import pytest
import torch

import lrpca
from benchmarks import tables
from lrpca.network.checkpoint import save_checkpoint
from lrpca.network.covariance import CovarianceNetwork
from lrpca.training.own_data import OwnMatrices
from tests.real.problems import decaying


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_gains_on_rows_that_it_has_not_seen(train, data_dir):
    first, last = np.split(tables.read_tables(data_dir / "tables")["parking"], [980])
    np.save("own.npy", first)
    # The shipped layers leave little to gain here, so this starts from untrained ones.
    start = lrpca.load_pretrained()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        start.covariance = CovarianceNetwork()
    save_checkpoint(start, "start.safetensors")
    options = ("fit.stage_steps=0", "tail.layers=60", "tail.steps=12", "data.hold_out=0")
    train(
        "experiment=finetune", "data.path=own.npy", "init=start.safetensors", "output=run", *options
    )
    last = last[:, ~np.isnan(last).all(axis=0)]
    before, after = (
        np.mean([tables.repair_error(last, tables.by(method), seed, (1, 3)) for seed in range(3)])
        for method in (start, lrpca.load_pretrained("run/model.safetensors"))
    )
    assert after < 0.85 * before


def test_the_recipe_runs_as_it_stands(train):
    np.save("own.npy", decaying()[1])
    options = ("fit.stage_steps=0", "tail.layers=60", "tail.steps=1", "data.entries=1000")
    train("experiment=finetune", "data.path=own.npy", "output=run", *options)
    before, after = (lrpca.load_pretrained(x).covariance for x in ("default", "run/last.ckpt"))
    assert not torch.equal(before.tail.cells.last.weight, after.tail.cells.last.weight)


def test_faults_in_the_data_are_not_taught_as_good_cells(tmp_path):
    _, Y, hit = decaying()
    np.save(tmp_path / "own.npy", Y)
    source, network = (
        OwnMatrices(tmp_path / "own.npy", None, 0.03, (3, 6), 0.03, 30000, 0),
        lrpca.load_pretrained(),
    )
    assert source.learner(network) is network.covariance
    clean = source.draw(np.random.default_rng(0)).clean
    assert (clean.isnan().numpy() != hit).mean() < 0.005
