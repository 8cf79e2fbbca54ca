"""Means and levels that dwarf the rest, or that few lines have, under the default method."""

import numpy as np
import pytest

from lrpca import decompose


def centred(m, n, rank=2, noise=0.05):
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n))
    return truth, truth + noise * rng.standard_normal((m, n))


@pytest.mark.parametrize("level", [2, 1013])
@pytest.mark.parametrize("shape", [(200, 30), (150, 200)])
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_line_keeps_a_level_of_its_own_and_shows_its_fault(shape, level, turn):
    truth, data = centred(*shape)
    truth[:, 3] += level
    data[:, 3] += level + 5 * (np.arange(len(data)) == 7)
    result = decompose(turn(data))
    assert np.abs(turn(result.low_rank) - truth).max() < 0.2
    assert turn(result.scores).argmax() == 7 * shape[1] + 3


def test_with_no_rank_to_spare_the_level_goes_to_sparse():
    data = centred(200, 30)[1]
    data[:, 3] += 20
    result = decompose(data, 2)
    assert result.outliers[:, 3].mean() > 0.8


@pytest.mark.parametrize("mean", [1e6, 1e9])
def test_a_huge_mean_hides_neither_the_pattern_nor_the_spikes(mean):
    truth, data = centred(200, 30)
    spikes = np.random.default_rng(1).random(truth.shape) < 0.02
    result = decompose(data + 10 * spikes + mean)
    assert np.abs(result.low_rank - mean - truth).max() < 0.2
    assert result.outliers[spikes].all()


@pytest.mark.parametrize(("m", "n", "rank"), [(500, 20, 6), (500, 30, 10), (300, 8, 5), (7, 90, 5)])
def test_a_clean_table_of_high_rank_is_its_own_low_rank_part(m, n, rank):
    truth = centred(m, n, rank)[0]
    result = decompose(truth)
    assert (result.status, result.rank) == ("exact", rank) and not result.outliers.any()
    np.testing.assert_allclose(result.low_rank, truth, atol=1e-3)
