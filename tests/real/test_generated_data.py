"""Which layers serve which data, and what the result of the covariance layers promises."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import lrpca
from lrpca.network.covariance import sample, tiles
from lrpca.training.mixture import Recipe, make_problem
from tests.real.problems import decaying, error

pytestmark = pytest.mark.filterwarnings("error::lrpca.ConvergenceWarning")


@pytest.mark.parametrize("shape", [(400, 100), (400, 101), (120, 60)])
def test_a_decaying_spectrum_is_repaired_whatever_the_shape(shape):
    clean, Y, hit = decaying(*shape)
    result = lrpca.decompose(Y)
    assert result.status == "converged" and error(result.low_rank, clean, hit) < 0.3
    assert result.outliers[hit].mean() > 0.98 and result.outliers[~hit].mean() < 0.005


def test_variables_may_be_in_the_rows():
    clean, Y, hit = decaying()
    assert error(lrpca.decompose(Y.T).low_rank.T, clean, hit) < 0.3


@pytest.mark.filterwarnings("ignore::lrpca.ConvergenceWarning")
@pytest.mark.parametrize(
    ("shape", "rank"), [((1000, 20), 5), ((2000, 12), 3), ((40, 40), 3), ((120, 250), 14)]
)
@pytest.mark.parametrize("noise", [1e-3, 0.1])
def test_low_rank_and_even_noise_report_the_true_rank(shape, rank, noise):
    result = lrpca.decompose(make_problem(Recipe(shape, rank, 0.03, 6, noise=noise), 0).Y)
    assert result.rank == rank and result.noise == pytest.approx(noise, rel=0.25)


def test_noise_that_grows_with_the_signal_is_not_flagged():
    rng, x = np.random.default_rng(1), np.linspace(0, 1, 300)
    peaks = np.exp(-0.5 * ((x - np.c_[[0.2, 0.6]]) / np.c_[[0.03, 0.015]]) ** 2)
    counts = rng.poisson(0.3 + 500 * rng.gamma(2, 0.5, (200, 2)) @ peaks)
    hit = rng.random(counts.shape) < 0.003
    outliers = lrpca.decompose(counts + hit * rng.uniform(2e3, 9e3, hit.shape)).outliers
    assert outliers[hit].mean() > 0.95 and outliers[~hit].mean() < 0.007


@pytest.mark.parametrize("mean", [0.1, 0.3])
def test_sparse_counts_with_structure_have_a_rank(mean):
    rng = np.random.default_rng(0)
    rate = rng.gamma(0.4, 1, (200, 3)) @ rng.gamma(0.4, 1, (3, 150))
    rate *= mean / rate.mean()
    result = lrpca.decompose(counts := rng.poisson(rate))
    assert result.status == "converged" and result.outliers[counts > 0].mean() < 0.1
    assert np.linalg.norm(result.low_rank - rate) < 0.6 * np.linalg.norm(rate)


@pytest.mark.parametrize("levels", [2, 5])
def test_noise_does_not_collapse_onto_ratings(levels):
    clean = decaying(300, 20)[0]
    result = lrpca.decompose((clean.argsort(0).argsort(0) * levels) // len(clean))
    assert result.noise > 0.1 and result.outliers.mean() < 0.03


def test_a_huge_mean_changes_nothing():
    Y = decaying()[1]
    assert (lrpca.decompose(Y + 1e9).outliers != lrpca.decompose(Y).outliers).mean() < 1e-3


def test_the_order_of_the_rows_is_used_where_there_is_one():
    rng = np.random.default_rng(0)
    clean, order = rng.standard_normal((600, 6)).cumsum(0), rng.permutation(600)
    gaps = rng.random(clean.shape) < 0.1
    Y = np.where(gaps, np.nan, clean)
    shuffled = error(lrpca.decompose(Y[order]).low_rank, clean[order], gaps[order])
    assert error(lrpca.decompose(Y).low_rank, clean, gaps) < 0.3 * shuffled


@pytest.mark.filterwarnings("ignore:.*no observed entry")
@pytest.mark.parametrize("rank", [None, 12])
def test_the_parts_keep_their_meaning(rank):
    _, Y, _ = decaying()
    Y[np.random.default_rng(1).random(Y.shape) < 0.1] = Y[7] = Y[:, 3] = np.nan
    Y[:, 5] = np.where(np.isnan(Y[:, 5]), np.nan, 2.5)
    result = lrpca.decompose(Y, rank)
    assert result.rank == result.left.shape[1] == (rank or 39)
    np.testing.assert_allclose(result.left @ result.right.T, result.low_rank, atol=1e-8)
    np.testing.assert_allclose(result.residual, Y - result.low_rank, atol=1e-10)
    np.testing.assert_array_equal(result.outliers, result.scores > 3.5)
    np.testing.assert_array_equal(result.sparse, np.where(result.outliers, result.residual, 0))
    mended = np.where(result.outliers | np.isnan(Y), result.low_rank, Y)
    np.testing.assert_array_equal(result.repaired, mended)
    assert result.at(2, 9) == pytest.approx(result.low_rank[2, 9])
    assert np.isnan(result.low_rank[7]).all() and not result.outliers[:, 5].any()


@pytest.mark.parametrize("units", [1e-20, 1e20])
def test_the_scale_of_the_data_decides_nothing(units):
    Y = decaying()[1].astype(np.float32)
    plain, scaled = lrpca.decompose(Y), lrpca.decompose(Y * np.float32(units))
    assert (plain.outliers != scaled.outliers).mean() < 1e-3
    assert scaled.noise == pytest.approx(plain.noise * units, rel=0.02)


@pytest.mark.parametrize("fill", [-9999, 9.96921e36, np.finfo(np.float32).min])
def test_a_fill_value_spoils_nothing_beside_it(fill):
    clean, _, hit = decaying()
    clean = clean / 100
    result = lrpca.decompose(np.where(hit, fill, clean).astype(np.float32))
    assert result.outliers[hit].all() and error(result.low_rank, clean, hit) < 0.3


def test_the_noise_is_that_of_hidden_cells_among_many_gaps():
    clean = decaying(600, 40, spikes=0)[0] / np.logspace(-1, 1, 40)
    gaps = np.random.default_rng(1).random(clean.shape) < 0.6
    result = lrpca.decompose(np.where(gaps, np.nan, clean))
    assert result.noise == pytest.approx((result.low_rank - clean)[gaps].std(), rel=0.25)


def test_a_list_of_entries_is_treated_as_its_matrix():
    _, Y, _ = decaying()
    seen = np.random.default_rng(1).random(Y.shape) < 0.8
    listed, dense = lrpca.decompose(scipy.sparse.coo_array(Y * seen)), lrpca.decompose(Y, mask=seen)
    np.testing.assert_allclose(listed.low_rank, dense.low_rank, rtol=1e-6)
    np.testing.assert_allclose(listed.repaired.toarray()[seen], dense.repaired[seen], rtol=1e-6)
    assert listed.plot().axes


def test_unrelated_columns_get_a_warning():
    Y = np.random.default_rng(0).lognormal(size=(500, 12))
    with pytest.warns(lrpca.ConvergenceWarning, match="share next to no pattern"):
        assert lrpca.decompose(Y).outliers.mean() < 0.03


@pytest.mark.parametrize("shape", [(3000, 20), (150, 90)], ids=["long", "wide"])
def test_a_matrix_in_parts_is_repaired_about_as_well(shape, monkeypatch):
    clean, Y, hit = decaying(*shape)
    whole = error(lrpca.decompose(Y).low_rank, clean, hit)
    for name, value in {"WHOLE": 4000, "_BLOCK": 9000, "GROUP": 45}.items():
        monkeypatch.setattr(tiles, name, value)
    monkeypatch.setattr(sample, "_CELLS", 16000)
    result = lrpca.decompose(Y)
    # A column in a group is predicted from only half of the others.
    assert error(result.low_rank, clean, hit) < (1.75 if shape[1] > tiles.GROUP else 1.5) * whole
    assert (result.outliers != hit).mean() < 0.005


def test_gradients_reach_the_data_and_the_small_networks():
    model, Y = lrpca.load_pretrained(), torch.tensor(decaying(100, 12)[1], requires_grad=True)
    model(Y).low_rank.square().sum().backward()
    for gradient in (Y.grad, model.covariance.tail.cells.last.weight.grad):
        assert gradient.isfinite().all() and gradient.any()


def test_the_picture_names_the_columns_and_counts_the_outliers(tmp_path):
    result = lrpca.decompose(pd.DataFrame(decaying(100, 12)[1]).add_prefix("sensor"))
    figure = result.plot()
    figure.savefig(tmp_path / "result.png")
    assert figure.axes[0].get_xticklabels()[3].get_text() == "sensor3"
    assert f"outliers: {result.outliers.sum().sum()}" in [axes.get_title() for axes in figure.axes]
