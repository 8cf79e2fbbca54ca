"""`RobustPCA` as a detector of odd rows, on data with no rank, and in pickles."""

import pickle
from pathlib import Path

import numpy as np
import pytest

from lrpca import RobustPCA
from tests.real.problems import decaying, error


@pytest.fixture(scope="module")
def fitted():
    clean, Y, hit = decaying(600, 20, spikes=0.02)
    return RobustPCA().fit(Y[:500]), clean[500:], Y[500:], hit[500:]


def test_new_rows_with_no_rank_are_judged_cell_by_cell(fitted):
    model, clean, Y, hit = fitted
    assert ((model.score_cells(Y) > 3.5) != hit).mean() < 0.005
    assert 1 <= model.n_components_ <= 5
    assert error(model.transform(Y), model.transform(clean), ...) < 0.15


def test_no_row_affects_another(fitted):
    model, _, Y, _ = fitted
    np.testing.assert_allclose(model.score_cells(Y[::-3]), model.score_cells(Y)[::-3], atol=0.01)


@pytest.mark.parametrize("noise", [0.0, 0.02])
def test_rows_far_out_within_the_subspace_and_a_group_beside_it_are_odd(noise):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.standard_normal((30, 3))).Q.T
    z = rng.standard_normal((400, 3)) * [3, 2, 0]
    z[:30, 2], z[30:33, 0] = 8, 25
    X = z @ axes + noise * rng.standard_normal((400, 30))
    model = RobustPCA().fit(X)
    labels = model.predict(X)
    assert (labels[:33] == -1).all() and (labels[33:] == -1).mean() < 0.02
    np.testing.assert_array_equal(labels == -1, model.decision_function(X) < 0)
    assert model.n_components_ == 2 and np.abs(model.components_ @ axes[2]).max() < 0.05


@pytest.mark.parametrize("shape", [(40, 200), (30, 30)])
def test_sound_new_rows_are_not_odd_after_few_training_rows(shape):
    m, n = shape
    X = decaying(m + 200, n, spikes=0)[0]
    model = RobustPCA().fit(X[:m])
    assert (model.predict(X[m:]) == -1).mean() < 0.1 and (model.predict(X[:m]) == -1).mean() < 0.1
    assert np.median(model.score_samples(X[m:])) == pytest.approx(-1, abs=0.3)


def test_contamination_sets_the_share_of_odd_rows():
    X = decaying(200, 10, spikes=0)[0]
    assert (RobustPCA(contamination=0.1).fit_predict(X) == -1).sum() == 20
    with pytest.raises(ValueError, match="contamination must be"):
        RobustPCA(contamination=0.7).fit(X)


def test_a_pickle_holds_no_layers_and_scores_alike(fitted):
    model, _, Y, _ = fitted
    content = pickle.dumps(model)
    assert b"lrpca.network" not in content and b"torch" not in content
    np.testing.assert_array_equal(pickle.loads(content).score_samples(Y), model.score_samples(Y))


def test_a_pickle_of_a_newer_format_asks_for_an_upgrade(fitted):
    with pytest.raises(ValueError, match="upgrade lrpca"):
        RobustPCA().__setstate__(fitted[0].__getstate__() | {"_format_version": 3})


@pytest.mark.filterwarnings("ignore:Trying to unpickle")
def test_a_pickle_of_the_first_release_still_works():
    # That release wrote this file, with a network inside. Never write it again.
    model, X, scores = pickle.loads(
        Path(__file__).with_name("estimator-format-1.pickle").read_bytes()
    )
    np.testing.assert_allclose(model.transform(X), scores, atol=0.02)
    assert (model.predict(X) == 1).mean() > 0.9
    assert model.set_params(n_components=None).fit(decaying(100, 12)[1]).n_components_ <= 4
