import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from lrpca import RobustPCA
from tests.kernels.test_triton_devices import CUDA, device  # noqa: F401


def table(columns, rank, noise=0.0, mixed=False, offset=3.0, rows=500):
    """The truth, it with noise, and that with 3% spikes. The last 100 rows are for testing."""
    rng = np.random.default_rng(0)
    loadings = rng.standard_normal((rank, columns))
    truth = rng.standard_normal((rows, rank)) @ (loadings / np.linalg.norm(loadings, axis=0))
    truth += offset * rng.standard_normal(columns)
    clean = truth + noise * rng.standard_normal(truth.shape)
    spikes = rng.choice([-8, 8], truth.shape) * (rng.random(truth.shape) < 0.03)
    units = np.logspace(-3, 4, columns) if mixed else 1.0
    return truth * units, clean * units, (clean + spikes) * units


def spoiled(rows, spikes, gaps):
    rng = np.random.default_rng(1)
    order = rng.random(rows.shape).argsort(1)
    sizes = rng.choice([-1, 1], rows.shape) * rng.uniform(2, 30, rows.shape) * rows.std(0)
    hit = order < spikes
    return np.where(hit, rows + sizes, np.where(order < spikes + gaps, np.nan, rows)), hit


def error(found, truth):
    """In deviations of each column, so that small columns count."""
    return np.sqrt(np.mean(np.square((found - truth) / truth.std(0))))


@pytest.mark.filterwarnings("ignore")
def test_passes_the_checks_of_scikit_learn():
    results = check_estimator(RobustPCA())
    assert sum(result["status"] == "passed" for result in results) > 40


@pytest.mark.parametrize("mixed", [False, True], ids=["one unit", "mixed units"])
@pytest.mark.parametrize("noise", [0.0, 0.02])
@pytest.mark.parametrize(
    ("columns", "rank", "spikes", "gaps"), [(8, 2, 1, 1), (12, 3, 2, 2), (80, 4, 20, 20)]
)
def test_a_spoiled_row_gets_the_scores_of_its_clean_version(
    columns, rank, spikes, gaps, noise, mixed
):
    truth, clean, data = table(columns, rank, noise, mixed)
    model = RobustPCA(rank).fit(data[:-100])
    rows, hit = spoiled(clean[-100:], spikes, gaps)
    scores = model.transform(rows)
    assert error(scores, model.transform(clean[-100:])) < 0.01 + 2 * noise
    assert error(model.inverse_transform(scores), truth[-100:]) < 0.01 + 2 * noise
    cells = model.score_cells(rows)
    assert (cells[hit] > 3.5).mean() > 0.99 and (cells[~hit] > 3.5).mean() < 0.01
    np.testing.assert_array_equal(np.isnan(cells), np.isnan(rows))
    assert model.score_samples(rows).max() < model.score_samples(clean[-100:]).min()


@pytest.mark.parametrize("offset", [0.0, 3.0])
@pytest.mark.parametrize(("method", "asked"), [("lrpca", None), ("lrpca", 3), ("accaltproj", 3)])
def test_agrees_with_pca_of_the_truth(method, asked, offset):
    truth, _, data = table(80, 3, offset=offset)
    model, pca = RobustPCA(asked, method=method).fit(data), PCA(3).fit(truth)
    np.testing.assert_allclose(model.components_, pca.components_, atol=1e-3)
    np.testing.assert_allclose(model.explained_variance_, pca.explained_variance_, rtol=1e-3)
    np.testing.assert_allclose(model.transform(data), pca.transform(truth), atol=0.01)
    np.testing.assert_allclose(model.low_rank_, truth, atol=0.01)
    np.testing.assert_allclose(model.sparse_, data - truth, atol=0.01)


def test_returns_as_many_components_as_asked_for():
    truth, _, data = table(40, 2, noise=0.01)
    model = RobustPCA(5).fit(data)
    scores = model.transform(data)
    np.testing.assert_allclose(model.components_ @ model.components_.T, np.eye(5), atol=1e-9)
    assert scores.shape == (500, 5) and 0 < np.abs(scores[:, 2:]).max() < 0.1
    assert error(model.inverse_transform(scores), truth) < 0.01
    assert RobustPCA().fit(data).n_components_ == 2


def test_a_sound_row_far_from_the_mean_is_not_taken_for_spikes():
    truth, _, data = table(40, 2, noise=0.01, offset=0.0)
    model, far = RobustPCA(2).fit(data), 10 * truth[:50]
    assert error(model.inverse_transform(model.transform(far)), far) < 0.01


def test_empty_and_constant_lines():
    truth, _, data = table(40, 2)
    data[:, 3], data[:, 4], data[:, 5], data[7] = np.nan, 0.0, 2.5, np.nan
    with pytest.warns(UserWarning, match="no observed entry"):
        model = RobustPCA(2).fit(data)
    scores = model.transform(data)
    assert not scores[7].any()
    assert error(model.inverse_transform(scores)[8:, 6:], truth[8:, 6:]) < 1e-3


def test_in_a_pipeline_with_data_frames():
    truth, _, data = table(30, 2, noise=0.01)
    frame = pd.DataFrame(data, index=np.arange(500) * 3).add_prefix("sensor")
    pipeline = make_pipeline(RobustPCA(2), LinearRegression()).set_output(transform="pandas")
    pipeline.fit(frame[:400], truth[:400, 0])
    assert pipeline.score(frame[400:], truth[400:, 0]) > 0.999
    scores = pipeline[0].transform(frame)
    assert scores.index.equals(frame.index) and list(scores) == ["robustpca0", "robustpca1"]


@pytest.mark.parametrize("asked", [0, 9, 0.95, "two"])
def test_a_bad_number_of_components_names_the_range(asked):
    with pytest.raises(ValueError, match="from 1 to 8"):
        RobustPCA(asked).fit(table(8, 2)[2])


def test_a_tensor_on_a_device_is_fitted_there_and_scored_on_the_host(device):  # noqa: F811
    truth, _, data = table(30, 2, rows=200)
    there = torch.from_numpy(data).to(CUDA).requires_grad_()
    model = RobustPCA(2).fit(there)
    assert device.operations > 100
    coordinates = torch.from_numpy(model.transform(there)).to(CUDA)
    assert error(model.inverse_transform(coordinates), truth) < 1e-3
    assert model.predict(there).shape == (200,) and not device.strays


def test_a_masked_cell_is_missing():
    data = table(30, 2, noise=0.01, rows=200)[2]
    hidden = np.random.default_rng(1).random(data.shape) < 0.1
    masked = np.ma.masked_array(np.where(hidden, -999, data), hidden)
    found = RobustPCA(2).fit(masked).score_cells(masked)
    gapped = masked.filled(np.nan)
    np.testing.assert_array_equal(found, RobustPCA(2).fit(gapped).score_cells(gapped))
