"""Large matrices, whose early layers see only a few rows and columns."""

from dataclasses import replace

import pytest
import torch

from benchmarks.kinds import BASE, solve, svd_error
from lrpca.core.data.dense import DenseObservations
from lrpca.network.exact import subsample
from lrpca.training.mixture import make_problem

LARGE = replace(BASE, shape=(900, 700))


@pytest.fixture
def whole_passes(monkeypatch):
    monkeypatch.setattr(subsample, "_LEAST_LENGTH", 700)
    passes, sweep = [], DenseObservations.sweep
    monkeypatch.setattr(DenseObservations, "sweep", lambda *args: passes.append(1) or sweep(*args))
    return passes


def test_an_easy_problem_is_read_whole_only_by_the_audit(whole_passes):
    result, error = solve(make_problem(LARGE, 0), 5)
    assert result.status == "exact" and error < 1e-4
    assert len(whole_passes) < result.n_iter


def test_noisy_data_ends_on_the_whole_matrix(whole_passes):
    problem = make_problem(replace(LARGE, noise=0.05, size=5), 0)
    result, error = solve(problem, None)
    assert result.rank == 5 and error < 1.3 * svd_error(problem)


def test_a_faint_component_is_found_afterwards(whole_passes):
    problem = make_problem(LARGE, 0, torch.float64)
    left, right = problem.truth
    problem.Y.sub_(0.999 * torch.outer(left[:, 0], right[:, 0]))
    left[:, 0] *= 0.001
    result, error = solve(problem, None)
    assert (result.status, result.rank) == ("exact", 5) and error < 1e-4
