import random
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import lrpca
from lrpca.training.mixture import Recipe, make_problem

PROBLEM = make_problem(Recipe((150, 110), rank=3, size=5), seed=0)
Y = PROBLEM.Y.numpy()
TRUTH = (PROBLEM.truth.rows @ PROBLEM.truth.cols.T).numpy()


def error(low_rank, truth=TRUTH):
    return np.linalg.norm(np.asarray(low_rank) - truth) / np.linalg.norm(truth)


def test_the_parts_of_a_result_agree():
    result = lrpca.decompose(Y)
    assert (result.status, result.rank, result.backend) == ("exact", 3, "numba")
    assert result.low_rank.dtype == np.float32
    assert error(result.low_rank) < 1e-4
    np.testing.assert_allclose(result.left @ result.right.T, result.low_rank, atol=1e-5)
    np.testing.assert_allclose(result.sparse, Y - TRUTH, atol=2e-3)
    np.testing.assert_array_equal(result.outliers, result.sparse != 0)
    np.testing.assert_array_equal(result.outliers, result.scores > 3.5)
    assert [record.iteration for record in result.history] == list(range(result.n_iter + 1))


def test_progress_gets_every_record():
    seen = []
    assert lrpca.decompose(Y, 3, progress=seen.append).history == tuple(seen)


def test_results_come_in_the_kind_of_the_input():
    assert isinstance(lrpca.decompose(PROBLEM.Y, 3).sparse, torch.Tensor)
    frame = pd.DataFrame(Y, index=np.arange(150) * 2, columns=[f"c{k}" for k in range(110)])
    low_rank = lrpca.decompose(frame, 3).low_rank
    assert low_rank.index.equals(frame.index) and low_rank.columns.equals(frame.columns)
    assert error(low_rank) < 1e-4


@pytest.mark.parametrize("method", ["lrpca", "lrpca-paper"])
def test_a_batch_is_solved_matrix_by_matrix(method):
    result = lrpca.decompose(np.stack([Y, 1e3 * Y[::-1]]), 3, method=method)
    assert result.left.shape == (2, 150, 3) and result.status == "exact"
    assert error(result.low_rank[0]) < 1e-4
    assert error(result[1].low_rank, 1e3 * TRUTH[::-1]) < 1e-4


def test_results_repeat_and_global_randomness_is_untouched():
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    first, second = lrpca.decompose(Y), lrpca.decompose(Y)
    np.testing.assert_array_equal(first.low_rank, second.low_rank)
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all() and before[2] == random.getstate()


@pytest.mark.parametrize("form", ["nan", "mask", "masked array"])
def test_missing_entries_are_filled_in_whatever_stands_there(form):
    observed = np.random.default_rng(0).random(Y.shape) < 0.6
    spoiled = np.where(observed, Y, np.nan if form == "nan" else np.inf)
    data = np.ma.array(spoiled, mask=~observed) if form == "masked array" else spoiled
    result = lrpca.decompose(data, mask=observed if form == "mask" else None)
    assert error(result.low_rank) < 1e-4
    assert not result.sparse[~observed].any() and np.isnan(result.scores[~observed]).all()


def test_empty_lines_come_back_as_nan():
    data = Y.copy()
    data[[4, 9]] = data[:, 7] = np.nan
    with pytest.warns(UserWarning, match="2 rows and 1 columns"):
        result = lrpca.decompose(data, 3)
    np.testing.assert_array_equal(np.isnan(result.low_rank), np.isnan(data))
    assert error(result.low_rank[~np.isnan(data)], TRUTH[~np.isnan(data)]) < 1e-4
    assert np.isfinite(result.sparse).all()


def test_running_out_of_iterations_warns():
    with pytest.warns(lrpca.ConvergenceWarning, match="max_iter"):
        result = lrpca.decompose(Y, 3, max_iter=1)
    assert (result.status, result.n_iter) == ("max_iter", 1)


@pytest.mark.parametrize("name", ["default", "paper-30"])
def test_gradients_reach_the_input_and_the_weights(name):
    model = lrpca.load_pretrained(name)
    data = PROBLEM.Y.double().requires_grad_()
    model(data, rank=3).low_rank.square().sum().backward()
    assert model.layers[0].log_threshold.grad.abs().sum() > 0
    # The answer scales with the input, so by Euler's theorem ⟨∇‖X‖², Y⟩ is about 2‖X‖².
    # The network's medians count as constants, which puts it up to an eighth off.
    assert (data.grad * data).sum().item() == pytest.approx(2 * np.square(TRUTH).sum(), rel=0.15)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (Y, {"rank": 111}, "from 1 to 110"),
        (Y, {"rank": 2.5}, "whole number"),
        (Y[0], {}, "expected a matrix"),
        (Y[:0], {}, "at least one row"),
        (Y, {"mask": np.ones((3, 3), bool)}, "mask has shape"),
        (Y, {"mask": np.zeros(Y.shape, bool)}, "every entry is missing"),
        (np.where(Y > 4, np.inf, Y), {}, "infinities"),
        (Y, {"method": "best"}, "unknown method"),
        (Y, {"method": "lrpca-paper"}, "needs a rank"),
        (Y, {"tol": -1}, "tol"),
        (Y, {"max_iter": -1}, "max_iter"),
        (Y, {"device": "cuda:99"}, "not available"),
    ],
)
def test_bad_input_names_its_cause(data, options, message):
    with pytest.raises(ValueError, match=message):
        lrpca.decompose(data, **options)


def test_a_solve_loads_no_heavy_package():
    program = (
        "import sys, lrpca, numpy; lrpca.decompose(numpy.ones((9, 9), 'f'));"
        "print({'lightning', 'hydra', 'av', 'pandas', 'sklearn'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.stdout == "set()\n", run.stderr
