"""The shipped default, with no options, on real matrices that it was not trained on."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn.decomposition import PCA
from sklearn.metrics import roc_auc_score

import lrpca
from benchmarks import tables
from benchmarks.real import Figures, Spoiled, by
from lrpca.cli import main


@pytest.fixture
def matrix(data_dir):
    return lambda name: np.load(data_dir / "matrices" / f"{name}.npz")["values"]


def test_spikes_are_repaired_ranked_and_flagged_and_gaps_are_filled(data_dir):
    files = sorted(data_dir.glob("matrices/*.npz"))
    found = [Spoiled.of(np.load(file)["values"], seed=1).figures(by("lrpca")) for file in files]
    mean = Figures(*np.mean(found, 0))
    assert mean.repair < 0.42 and mean.fill < 0.40 and mean.ranking > 0.93
    assert mean.found > 0.93 and mean.false < 0.015
    assert max(figures.false for figures in found) < 0.05


def test_odd_rows_are_ranked_first(data_dir):
    sets = [np.load(file) for file in data_dir.glob("rows/*.npz")]
    scores = (lrpca.RobustPCA().fit(s["values"]).score_samples(s["values"]) for s in sets)
    assert np.mean([roc_auc_score(s["odd"], -x) for s, x in zip(sets, scores, strict=True)]) > 0.9


def test_mostly_zero_columns_spoil_no_others_in_either_precision(matrix):
    Y = matrix("arrhythmia")
    single, double = (lrpca.decompose(x) for x in (Y, Y.astype(np.float64).round(4)))
    assert single.outliers[:, (Y == 0).mean(0) < 0.05].mean() < 0.02
    assert (single.outliers != double.outliers).mean() < 1e-3
    assert single.noise == pytest.approx(double.noise, rel=0.02)
    assert single.noise == pytest.approx(single.residual[~single.outliers].std(), rel=0.05)


def test_sparse_counts_are_data(matrix):
    result = lrpca.decompose(Y := matrix("cells"))
    assert result.status == "converged" and result.rank > 0
    assert result.outliers[Y > 0].mean() < 0.15


def test_saturated_pixels_are_the_outliers(matrix):
    clean, rng = matrix("photo_b"), np.random.default_rng(1)
    hit = rng.random(clean.shape) < 0.1
    Y = np.where(hit, 255.0 * rng.integers(0, 2, clean.shape), clean)
    result = lrpca.decompose(Y)
    assert result.outliers[~hit].mean() < 0.03
    assert result.outliers[np.abs(Y - clean) > 100].mean() > 0.9


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("share", [0.3, 0.08, 0.02])
@pytest.mark.parametrize("name", ["cancer", "digits", "eeg"])
def test_few_cells_are_filled_no_worse_than_by_column_means(name, share, matrix):
    clean = matrix(name)[:600]
    clean = clean[:, clean.std(0) > 0]
    Y = np.where(np.random.default_rng(0).random(clean.shape) < share, clean, np.nan)
    filled = lrpca.decompose(Y).low_rank
    gaps = np.isnan(Y) & ~np.isnan(filled)
    ours, means = (
        np.square((x - clean) / clean.std(0))[gaps].mean() for x in (filled, np.nanmean(Y, 0))
    )
    assert ours**0.5 < 1.03 * means**0.5


def test_the_command_flags_what_python_does(matrix, tmp_path):
    frame = pd.DataFrame(Spoiled.of(matrix("cancer")).values.astype(float)).add_prefix("c")
    frame.to_csv(tmp_path / "in.csv", index=False)
    assert main([str(tmp_path / "in.csv"), "-o", str(tmp_path / "out"), "-q"]) == 0
    written, result = pd.read_csv(tmp_path / "out/sparse.csv"), lrpca.decompose(frame)
    assert ((written.fillna(0) != 0) != result.outliers).to_numpy().mean() < 1e-3


def test_a_quiet_channel_gets_no_absurd_score(data_dir):
    X = pd.read_csv(data_dir / "tables/glass.csv").to_numpy(float)
    assert lrpca.RobustPCA().fit(X).score_cells(X).max() < 1e3


def test_a_group_of_odd_samples_is_found_and_wins_no_component(data_dir):
    X = pd.read_csv(data_dir / "tables/octane.csv").drop(columns="y").to_numpy()
    odd, model = [24, 25, 35, 36, 37, 38], lrpca.RobustPCA().fit(X)
    assert sorted(np.argsort(model.score_samples(X))[:6]) == odd
    assert (model.predict(X)[odd] == -1).all() and model.n_components_ <= 5
    sound = PCA(1).fit(np.delete(X, odd, 0))
    assert abs(model.components_[0] @ sound.components_[0]) > 0.99
    assert abs(PCA(1).fit(X).components_[0] @ sound.components_[0]) < 0.9


@pytest.mark.parametrize("rank", [None, 1])
def test_one_column_has_few_outliers(rank, data_dir):
    series = pd.read_csv(data_dir / "series/nyc_taxi.csv", index_col=0)
    assert lrpca.decompose(series, rank).outliers.to_numpy().mean() < 0.01


def test_a_fine_tuned_file_of_format_2_does_as_well_as_it_did(data_dir):
    # An earlier release wrote this file, and its tuned networks had 0.125 here. Never rewrite it.
    network = lrpca.load_pretrained(Path(__file__).parents[1] / "network/format-2.safetensors")
    assert network.tail.log_step[0] == -0.125
    values = tables.read_tables(data_dir / "tables")["parking"][-328:]
    assert tables.repair_error(values[:, ~np.isnan(values).all(0)], tables.by(network), 0) < 0.125
