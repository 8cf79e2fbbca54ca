"""APGD on b = A(X) + B s."""

import numpy as np
import pytest
import scipy.sparse
import torch

from lrpca import ConvergenceWarning
from lrpca.solvers import APGD
from tests.solvers.problems import error, problem

SHAPE, COUNT = (30, 20), 450


@pytest.fixture(scope="module")
def gaussian():
    """X, A and a sparse vector of the length of b."""
    rng = np.random.default_rng(1)
    spikes = 100 * rng.standard_normal(COUNT) * (rng.random(COUNT) < 0.08)
    return problem(SHAPE)[0], rng.standard_normal((COUNT, 600)), spikes


@pytest.mark.parametrize("penalty", ["l1", "capped-l1", "scad", "mcp"])
def test_corrupt_gaussian_measurements(gaussian, penalty):
    truth, matrix, spikes = gaussian
    b = matrix @ truth.ravel() + spikes
    found = APGD(penalty=penalty).from_measurements(b, SHAPE, matrix)
    assert found.left.shape == (30, 2)
    assert error(found.left @ found.right.T, truth) < 1e-4
    assert error(found.sparse, spikes) < 1e-4


def test_a_sparse_vector_seen_through_its_own_map(gaussian):
    truth, matrix, spikes = gaussian
    mixing = np.random.default_rng(2).standard_normal((COUNT, 200))
    b = 1e6 * (matrix @ truth.ravel() + mixing @ spikes[:200] / 20)
    found = APGD().from_measurements(b, SHAPE, matrix, scipy.sparse.csr_array(mixing))
    assert error(found.left @ found.right.T, 1e6 * truth) < 1e-4
    assert error(found.sparse, 5e4 * spikes[:200]) < 1e-4


def test_a_function_written_in_torch_with_no_sparse_part():
    truth = problem(SHAPE)[0]
    kept = torch.from_numpy(np.random.default_rng(3).permutation(600)[:400])

    def hartley(x):
        spectrum = torch.fft.fft2(x)
        return (spectrum.real + spectrum.imag).ravel()[kept]

    b = hartley(torch.from_numpy(truth).float())
    found = APGD(outliers=False).from_measurements(b, SHAPE, hartley)
    assert isinstance(found.left, torch.Tensor)
    assert error(found.left @ found.right.T, truth) < 1e-4
    assert not found.sparse.any()


@pytest.mark.parametrize("weights", [{}, {"rank_weight": 0.2, "sparse_weight": 1.0}])
def test_comes_to_rest_on_noise(gaussian, weights):
    truth, matrix, spikes = gaussian
    b = matrix @ truth.ravel() + spikes + 0.3 * np.random.default_rng(4).standard_normal(COUNT)
    found = APGD(**weights).from_measurements(b, SHAPE, matrix)
    assert found.n_iter < 300
    assert error(found.left @ found.right.T, truth) < 0.015


def test_warns_when_it_runs_out_of_iterations(gaussian):
    truth, matrix, _ = gaussian
    with pytest.warns(ConvergenceWarning):
        APGD().from_measurements(matrix @ truth.ravel(), SHAPE, matrix, max_iter=3)


@pytest.mark.parametrize(
    ("b", "shape", "measure", "message"),
    [
        (np.ones((2, 3)), (2, 3), np.eye(6), "vector"),
        (np.ones(6), (6,), np.eye(6), "shape must be two"),
        (np.ones(6), (2, 3), np.eye(5), r"must have shape \(6, 6\)"),
        (np.ones(6), (2, 3), lambda x: x, "vector of length 6"),
        (np.ones(6), (2, 3), lambda x: x.ravel() ** 2, "linear"),
    ],
)
def test_bad_input_is_refused(b, shape, measure, message):
    with pytest.raises(ValueError, match=message):
        APGD().from_measurements(b, shape, measure)
