"""Files in blocks that go to the layers for real data."""

import numpy as np
import pytest

import lrpca
from lrpca.network.covariance import tiles
from tests.real.problems import decaying, error


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(tiles, "_SAMPLED", 16000)
    monkeypatch.setattr(tiles, "_BLOCK", 9000)


@pytest.mark.parametrize(
    ("rows", "turn", "rank"),
    [(3000, np.asarray, None), (500, np.transpose, None), (3000, np.asarray, 9)],
)
def test_a_file_is_repaired_as_in_memory(rows, turn, rank, tmp_path):
    clean, Y, hit = decaying(rows, 20)
    Y[5], hit[5] = np.nan, False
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
