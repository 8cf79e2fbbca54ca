"""The shipped default network, with default options, against the truth."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.io import loadmat

import lrpca
from benchmarks import tables
from benchmarks.kinds import BASE, EXACT, NOISY, solve, solve_doubtful, svd_error
from lrpca.kernels import Pair
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.training.mixture import Recipe, make_problem
from lrpca.training.problem import Problem
from lrpca.training.synthetic import synthetic_problem

quiet = pytest.mark.filterwarnings("ignore::lrpca.ConvergenceWarning")
SEED = 100


@quiet
@pytest.mark.parametrize(("density", "layers"), [("0.1", 3), ("0.3", 4)])
def test_the_authors_problems(data_dir, density, layers):
    content = loadmat(data_dir / "synthetic" / f"n1000_r5_alpha{density}.mat")
    Y, *truth = (torch.from_numpy(content[key]) for key in ("Y_star", "U_star", "V_star"))
    problem = Problem(Y, Pair(*truth), 5)
    assert solve(problem, 5, max_iter=layers)[1] < 1e-4
    assert solve(problem, 5)[1] < 1e-4
    assert solve(problem, 5, tol=1e-6)[1] < 1e-6


def test_float64_goes_on_to_its_own_precision():
    result, error = solve(make_problem(BASE, SEED, torch.float64), 5, tol=1e-13)
    assert result.status == "exact" and error < 1e-12


@pytest.mark.parametrize("density", [0.6, 0.8, 0.9])
def test_most_entries_may_be_outliers(density):
    result, error = solve(synthetic_problem(1000, 5, density, seed=SEED), 5)
    assert result.status == "exact" and error < 1e-4


@pytest.mark.parametrize("name", EXACT)
@pytest.mark.parametrize("times", [1, None, 3])
def test_recovery_with_the_rank_given_found_or_too_high(name, times):
    recipe = EXACT[name]
    result, error = solve(make_problem(recipe, SEED), times and times * recipe.rank)
    assert (result.status, result.rank) == ("exact", recipe.rank)
    assert error < 1e-4


@pytest.mark.parametrize("name", NOISY)
def test_noise_is_reached_measured_and_not_flagged(name):
    recipe = NOISY[name]
    problem = make_problem(recipe, SEED)
    result, error = solve(problem, recipe.rank)
    assert result.status == "converged"
    assert error < 1.3 * svd_error(problem)
    assert result.noise == pytest.approx(recipe.noise, rel=0.2)
    assert result.outliers[~problem.corrupted].double().mean() < 0.005


@pytest.mark.parametrize("seed", [184, 226, 328, 391])
def test_a_high_rank_or_a_last_mended_line_is_not_given_up_on(seed):
    result, error = solve_doubtful(seed)
    assert result.status == "exact" and error < 1e-3


def test_exact_is_never_wrong():
    runs = [solve_doubtful(seed, max_iter=40) for seed in range(1000, 1064)]
    exact = [error for result, error in runs if result.status == "exact"]
    assert max(exact) < 1e-3
    assert len(exact) >= 8 and sum(not error < 1e-3 for _, error in runs) >= 20


@pytest.mark.parametrize("seed", range(3))
def test_factors_of_three_values_do_not_stop_the_rank_short(seed):
    recipe = Recipe((200, 150), rank=3, levels=3, size=10)
    assert solve(make_problem(recipe, seed), None)[1] < 1e-4


def test_components_over_a_quarter_of_the_matrix_are_not_taken_for_patches():
    for seed in range(4):
        generator = np.random.default_rng(seed)
        left, right = (
            generator.normal(size=(n, 2)) * (generator.random((n, 2)) < 0.5) for n in (200, 150)
        )
        result = lrpca.decompose(left @ right.T)
        assert (result.status, result.rank) == ("exact", 2)


@pytest.mark.parametrize("seed", [9, 19, 36])
def test_patches_that_share_lines_are_not_taken_for_components(seed):
    assert solve(make_problem(EXACT["outliers in 60 × 60 blocks"], seed), 5)[1] < 1e-4


@pytest.mark.parametrize("noise", [1e-3, 0.03])
@pytest.mark.parametrize("rank", [1, 3])
def test_noisy_blocks_are_not_taken_for_outliers_of_a_zero_matrix(rank, noise):
    generator = np.random.default_rng(0)
    left, right = (generator.normal(size=(n, rank)) + 1 for n in (300, 200))
    truth = (left @ right.T) * (np.arange(300)[:, None] % 2 == np.arange(200) % 2)
    spikes = (generator.random(truth.shape) < 0.05) * generator.uniform(-10, 10, truth.shape)
    result = lrpca.decompose(truth + spikes + noise * generator.normal(size=truth.shape))
    assert result.rank == 2 * rank
    assert np.linalg.norm(result.low_rank - truth) < 0.01 * np.linalg.norm(truth)


def test_a_second_try_that_has_not_settled_is_not_called_converged(monkeypatch):
    generator = np.random.default_rng(0)
    left, right = (generator.normal(size=(n, 1)) + 1 for n in (300, 200))
    Y = (left @ right.T) * (np.arange(300)[:, None] % 2 == np.arange(200) % 2)
    Y += (generator.random(Y.shape) < 0.05) * generator.uniform(-10, 10, Y.shape)
    Y += 1e-3 * generator.normal(size=Y.shape)
    assert lrpca.decompose(Y).status == "converged"
    second_try = AdaptiveNetwork._solve_exactly

    def never_settling(*arguments):
        with monkeypatch.context() as patch:
            patch.setattr("lrpca.network.exact.state.AdaptiveState.has_settled", False)
            patch.setattr("lrpca.network.adaptive.model._SECOND_TRY", 8)
            return second_try(*arguments)

    monkeypatch.setattr(AdaptiveNetwork, "_solve_exactly", never_settling)
    with pytest.warns(lrpca.ConvergenceWarning, match="ran out of layers"):
        assert lrpca.decompose(Y).status == "max_iter"


def test_noise_and_outliers_alone_gain_nothing_from_a_second_reading():
    generator = np.random.default_rng(0)
    Y = generator.normal(size=(300, 200)) * np.where(generator.random((300, 200)) < 0.3, 1, 1e-3)
    assert np.abs(lrpca.decompose(Y).low_rank).max() < 0.01


@quiet
def test_a_second_reading_does_not_turn_low_counts_into_outliers():
    for seed in range(4):
        generator = np.random.default_rng(seed)
        rate = generator.gamma(0.5, 1, (200, 2)) @ generator.gamma(0.5, 1.3, (2, 300))
        result = lrpca.decompose(generator.poisson(rate))
        assert np.linalg.norm(result.low_rank - rate) < 0.5 * np.linalg.norm(rate)


def test_variation_of_a_few_roundings_is_found_beside_a_huge_mean():
    generator = np.random.default_rng(0)
    truth = generator.normal(size=(500, 4)) @ generator.normal(size=(4, 200))
    result = lrpca.decompose((truth + 1e6).astype(np.float32))
    assert np.linalg.norm(result.low_rank - 1e6 - truth) < 0.1 * np.linalg.norm(truth)


@pytest.mark.parametrize("dead", [np.s_[:400], np.s_[:, :130]])
def test_mostly_zero_lines_that_carry_outliers(dead):
    generator = np.random.default_rng(0)
    truth = generator.normal(size=(600, 4)) @ generator.normal(size=(4, 200))
    truth[dead] = 0
    spikes = (generator.random(truth.shape) < 0.1) * generator.uniform(-10, 10, truth.shape)
    result = lrpca.decompose(truth + spikes)
    assert result.status == "exact"
    assert np.linalg.norm(result.low_rank - truth) < 1e-4 * np.linalg.norm(truth)


def test_the_units_of_columns_do_not_decide_what_is_an_outlier():
    problem = make_problem(Recipe((400, 30), rank=3, size=5), SEED, torch.float64)
    units = torch.logspace(-4, 4, 30, dtype=torch.float64)
    result = lrpca.decompose(problem.Y * units)
    truth = problem.truth.rows @ problem.truth.cols.T
    assert (result.low_rank / units - truth).norm() < 1e-3 * truth.norm()
    assert (result.outliers != problem.corrupted).double().mean() < 0.002


def test_a_black_border_is_not_taken_for_the_noise():
    problem = make_problem(replace(BASE, noise=0.05, size=5), SEED)
    problem.Y[:200] = problem.truth.rows[:200] = 0
    result, error = solve(problem, None)
    assert result.noise == pytest.approx(0.05, rel=0.2) and error < 0.02


def test_clusters_are_structure_and_scattered_counts_are_not():
    clusters = np.kron(np.eye(4), np.ones((30, 20)))
    np.testing.assert_allclose(lrpca.decompose(clusters).low_rank, clusters, atol=1e-3)
    counts = np.random.default_rng(0).poisson(0.03, (200, 100))
    np.testing.assert_array_equal(lrpca.decompose(counts).sparse, counts)


@quiet
@pytest.mark.parametrize(("columns", "rank"), [(5, 1), (12, 3)])
def test_a_short_row_with_several_spikes_is_repaired(columns, rank):
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((1000, rank)) @ rng.standard_normal((rank, columns))
    spiked = rng.random(truth.shape) < 0.05
    result = lrpca.decompose(truth + spiked * rng.uniform(5, 15, truth.shape))
    solvable = columns - spiked.sum(1) > rank + 1
    assert np.abs(result.low_rank - truth)[solvable].max() < 1e-3


def test_a_wholly_corrupt_row_is_reported():
    problem = make_problem(replace(BASE, size=5), SEED)
    problem.Y[7] = 50 * torch.randn(400, generator=torch.Generator().manual_seed(0))
    with pytest.warns(lrpca.ConvergenceWarning, match="too few to determine"):
        result = lrpca.decompose(problem.Y)
    assert (result.status, result.rank) == ("converged", 5)


@pytest.mark.parametrize("name", ["parking", "air quality"])
def test_real_tables_are_repaired_better_than_by_pcp(data_dir, name):
    values = tables.read_tables(data_dir / "tables")[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lrpca.ConvergenceWarning)
        rival = tables.repair_error(values, tables.standardised(tables.by("pcp")), SEED)
    assert tables.repair_error(values, tables.by("lrpca"), SEED) < rival


@quiet
def test_feedforward_only_and_recurrent_only():
    problem = make_problem(BASE, SEED)
    assert solve(problem, 5, method=AdaptiveNetwork(layers=2, recurrent=False))[0].n_iter == 2
    assert solve(problem, 5, method=AdaptiveNetwork(layers=0))[1] < 1e-4


@pytest.mark.parametrize("seed", [0, 4])
def test_a_narrow_matrix_of_nearly_full_rank_is_not_cut_down(seed):
    rng = np.random.default_rng(seed)
    X = (rng.standard_normal((300, 4)) @ rng.standard_normal((4, 6))).astype(np.float32)
    result = lrpca.decompose(X)
    assert (result.status, result.rank) == ("exact", 4)
    assert np.abs(result.low_rank - X).max() < 1e-4


def test_values_that_were_lost_and_stored_as_zeros_are_recovered():
    generator = torch.Generator().manual_seed(1)
    X = torch.randn(400, 3, generator=generator) @ torch.randn(3, 200, generator=generator)
    chance = torch.rand(X.shape, generator=generator)
    lost = torch.full((400, 1), 0.3).index_fill(0, torch.arange(5), 0.42)
    spikes = 8 * torch.randn(X.shape, generator=generator) * (chance > 0.93)
    result = lrpca.decompose((X + spikes).where(chance > lost, 0.0))
    assert result.status == "exact" and (result.low_rank - X).norm() < 1e-4 * X.norm()
