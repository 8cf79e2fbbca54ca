"""Files in blocks that go to the covariance layers."""

import numpy as np
import pytest

import lrpca
from lrpca.network.covariance import sample, tiles
from tests.real.problems import decaying, error


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(sample, "_CELLS", 16000)
    monkeypatch.setattr(tiles, "_BLOCK", 9000)


@pytest.mark.parametrize(
    ("rows", "turn", "rank"),
    [(3000, np.asarray, None), (500, np.transpose, None), (3000, np.asarray, 9)],
)
def test_a_file_is_repaired_as_in_memory(rows, turn, rank, tmp_path):
    clean, Y, hit = decaying(rows, 20)
    Y[5] = Y[:, 3] = np.nan
    hit &= ~np.isnan(Y)
    np.save(tmp_path / "Y.npy", turn(Y))
    with pytest.warns(UserWarning, match="no observed entry"):
        summary = lrpca.decompose_file(tmp_path / "Y.npy", tmp_path / "out", rank)
        alone = lrpca.decompose(Y, rank)
    low_rank, sparse, left, right = (np.load(tmp_path / "out" / x) for x in summary["outputs"])
    np.testing.assert_allclose(left @ right.T, low_rank, atol=1e-6)
    assert (summary["status"], summary["rank"]) == ("converged", rank or 20)
    assert summary["noise"] == pytest.approx(alone.noise, rel=0.2)
    assert error(turn(low_rank), clean, hit) < 1.3 * error(alone.low_rank, clean, hit)
    assert ((turn(sparse) != 0) != hit).mean() < 0.005 and np.isnan(turn(low_rank)[5]).all()


@pytest.mark.parametrize("outside", [np.nan, 0.0])
@pytest.mark.parametrize("route", ["memory", "file", "estimator"])
def test_a_sensor_that_ran_only_between_the_sampled_runs(route, outside, tmp_path, monkeypatch):
    monkeypatch.setattr(tiles, "WHOLE", 4000)
    _, Y, hit = decaying(12000, 20, spikes=0.01)
    sampled = sample.runs(*Y.shape).numpy()
    first = np.diff(sampled).argmax()
    active = np.arange(sampled[first] + 1, sampled[first + 1])
    Y[np.setdiff1d(np.arange(len(Y)), active), 5] = outside
    if route == "memory":
        flags = lrpca.decompose(Y).outliers
    elif route == "estimator":
        flags = lrpca.RobustPCA().fit(Y).score_cells(Y) > 3.5
    else:
        np.save(tmp_path / "Y.npy", Y)
        lrpca.decompose_file(tmp_path / "Y.npy", tmp_path / "out")
        flags = np.load(tmp_path / "out/sparse.npy") != 0
    assert flags[active, 5].mean() < (0.05 if np.isnan(outside) else 0.6)
    assert outside == 0 or flags[active, 5][hit[active, 5]].mean() > 0.8
