import numpy as np
import pytest
import torch
from scipy.io import loadmat

import lrpca
from lrpca.core.data.dense import DenseObservations
from lrpca.kernels import Pair
from lrpca.network.paper import PaperNetwork
from lrpca.training.plan import Unrolling
from lrpca.training.problem import Problem
from lrpca.training.synthetic import synthetic_problem


def authors_problem(data_dir, name):
    content = loadmat(data_dir / "synthetic" / f"n1000_{name}.mat")
    Y, left, right = (torch.from_numpy(content[key]) for key in ("Y_star", "U_star", "V_star"))
    return Problem(Y, Pair(left, right), left.shape[1])


def authors_weights(data_dir, density):
    return lrpca.load_pretrained(data_dir / "synthetic" / f"lrpcanet_alpha{density}.mat")


@torch.no_grad()
def errors_by_layer(network, problem, layers=16):
    unrolling = Unrolling(network, problem)
    return [unrolling.squared_error(s).sqrt().item() for s in unrolling.advance(None, layers + 1)]


def layers_to_reach(errors, goal=1e-4):
    return next(layer for layer, error in enumerate(errors) if error < goal)


def error_of(result, problem):
    return problem.squared_error(Pair(result.left, result.right)).sqrt().item()


def test_the_authors_weights_give_their_errors(data_dir):
    light, heavy = (
        errors_by_layer(authors_weights(data_dir, a), authors_problem(data_dir, f"r5_alpha{a}"))
        for a in (0.1, 0.3)
    )
    assert [float(f"{error:.0e}") for error in light[1:6]] == [6e-3, 3e-3, 1e-3, 5e-4, 2e-4]
    assert (layers_to_reach(light), layers_to_reach(heavy)) == (7, 11)


def test_the_authors_thresholds_follow_size_and_rank(data_dir):
    network = authors_weights(data_dir, 0.1)
    data = DenseObservations(synthetic_problem(500, 10).Y)
    threshold = network.init(data, 10).threshold.item() * data.unit
    assert threshold == pytest.approx(4 * network.schedule()["threshold"][0])
    assert errors_by_layer(network, authors_problem(data_dir, "r10_alpha0.1"))[10] < 1e-4


def test_the_authors_weights_fail_on_rescaled_data_and_say_so(data_dir):
    problem = authors_problem(data_dir, "r5_alpha0.1")
    with pytest.warns(lrpca.ConvergenceWarning):
        result = lrpca.decompose(255 * problem.Y, 5, method=authors_weights(data_dir, 0.1))
    assert problem.squared_error(Pair(result.left / 255, result.right)) > 0.9
    assert result.status == "max_iter"


@pytest.mark.parametrize(
    ("checkpoint", "density", "name"),
    [
        ("paper-10", 0.1, "r5_alpha0.1"),
        ("paper-10", 0.1, "r10_alpha0.1"),
        ("paper-30", 0.3, "r5_alpha0.3"),
    ],
)
def test_our_weights_need_no_more_layers_than_the_authors(data_dir, checkpoint, density, name):
    problem = authors_problem(data_dir, name)
    ours = errors_by_layer(lrpca.load_pretrained(checkpoint), problem)
    theirs = errors_by_layer(authors_weights(data_dir, density), problem)
    assert layers_to_reach(ours) <= layers_to_reach(theirs)


def test_our_weights_for_20_percent_need_no_more_layers_than_the_authors_for_10():
    problem = synthetic_problem(1000, 5, 0.2)
    assert layers_to_reach(errors_by_layer(lrpca.load_pretrained("paper-20"), problem)) <= 7


@pytest.mark.parametrize("density", [0.1, 0.2, 0.3])
def test_the_method_recovers_each_density_to_any_tolerance(density):
    problem = synthetic_problem(1000, 5, density, dtype=torch.float64)
    single = lrpca.decompose(problem.Y.float(), 5, method="lrpca-paper")
    assert single.status == "exact" and error_of(single, problem) < 1e-4
    double = lrpca.decompose(problem.Y, 5, method="lrpca-paper", tol=1e-13)
    assert double.status == "exact" and error_of(double, problem) < 1e-12


@pytest.mark.parametrize(
    ("shape", "rank", "density", "missing", "outlier_size"),
    [
        ((300, 200), 5, 0.1, 0.0, 1),
        ((200, 200), 1, 0.3, 0.0, 1),
        ((200, 200), 10, 0.2, 0.0, 1),
        ((200, 300), 3, 0.0, 0.0, 1),
        ((2000, 50), 3, 0.1, 0.0, 1),
        ((40, 1000), 2, 0.1, 0.0, 1),
        ((300, 200), 5, 0.1, 0.3, 1),
        ((300, 200), 5, 0.1, 0.0, 1000),
    ],
)
def test_problems_unlike_the_training_set(shape, rank, density, missing, outlier_size):
    problem = synthetic_problem(shape, rank, density, seed=7)
    Y = torch.lerp(problem.truth.rows @ problem.truth.cols.T, problem.Y, outlier_size)
    Y[np.random.default_rng(0).random(shape) < missing] = torch.nan
    result = lrpca.decompose(Y, rank, method="lrpca-paper")
    assert result.status == "exact" and error_of(result, problem) < 1e-4


def test_the_unguarded_tail_follows_the_paper_and_freezes_where_the_guarded_one_recovers():
    problem = synthetic_problem((2000, 50), 3)
    guarded, plain = lrpca.load_pretrained("paper-30"), PaperNetwork(guarded=False)
    plain.load_state_dict(guarded.state_dict())
    before, after = list(Unrolling(plain, problem).advance(None, 13))[-2:]
    torch.testing.assert_close(after.threshold / before.threshold, plain.tail.log_phi.exp())
    torch.testing.assert_close(after.step / before.step, plain.tail.log_beta.exp())
    with pytest.warns(lrpca.ConvergenceWarning):
        frozen = lrpca.decompose(problem.Y, 3, method=plain)
    assert frozen.status != "exact" and error_of(frozen, problem) > 1e-3
    assert error_of(lrpca.decompose(problem.Y, 3, method=guarded), problem) < 1e-4


def test_the_layers_are_those_of_algorithm_1():
    problem = synthetic_problem((300, 200), 4, dtype=torch.float64)
    network, data = PaperNetwork(1), DenseObservations(problem.Y, unit=1e-3)
    Y, schedule = problem.Y / 1e-3, network.schedule()
    shrink = torch.nn.functional.softshrink

    u, sigma, vh = torch.linalg.svd(Y - shrink(Y, schedule["threshold"][0]), full_matrices=False)
    state = network.init(data, 4)
    L, R = state.factors
    best, truth = u[:, :4] * sigma[:4] @ vh[:4], problem.truth.rows @ problem.truth.cols.T / 1e-3
    assert torch.dist(L @ R.T, best) < 0.01 * torch.dist(best, truth)

    gradient = L @ R.T + shrink(Y - L @ R.T, schedule["threshold"][1]) - Y
    step = schedule["step"][0]
    expected = (
        L - step * gradient @ R @ (R.T @ R).inverse(),
        R - step * gradient.T @ L @ (L.T @ L).inverse(),
    )
    torch.testing.assert_close(tuple(network.step(data, state).factors), expected)


@pytest.mark.parametrize("scale", [1e-6, 255.0])
def test_the_answer_scales_with_the_input(scale):
    Y = synthetic_problem((150, 120), 3, dtype=torch.float64).Y
    plain, scaled = (lrpca.decompose(x, 3, method="lrpca-paper") for x in (Y, scale * Y))
    assert plain.n_iter == scaled.n_iter
    torch.testing.assert_close(scaled.low_rank / scale, plain.low_rank, rtol=0, atol=1e-11)


def test_a_batch_is_solved_matrix_by_matrix():
    problems = [synthetic_problem((150, 120), 3, seed=seed) for seed in range(2)]
    result = lrpca.decompose(torch.stack([p.Y for p in problems]), 3, method="lrpca-paper")
    assert all(error_of(result[k], problem) < 1e-4 for k, problem in enumerate(problems))


def test_feedforward_only_stops_at_its_depth_and_recurrent_only_runs_on():
    problem = synthetic_problem(200, 3)
    with pytest.warns(lrpca.ConvergenceWarning, match="no more layers"):
        assert lrpca.decompose(problem.Y, 3, method=PaperNetwork(4, recurrent=False)).n_iter == 4
    assert error_of(lrpca.decompose(problem.Y, 3, method=PaperNetwork(0)), problem) < 1e-4


@pytest.mark.filterwarnings("ignore::lrpca.ConvergenceWarning")
def test_gradients_of_the_parameters_agree_with_finite_differences():
    problem = synthetic_problem((40, 30), 2, dtype=torch.float64)
    network = PaperNetwork(2, guarded=False).double()
    names = [name for name, _ in network.named_parameters()]

    def error(*values):
        weights = dict(zip(names, values, strict=True))
        result = torch.func.functional_call(network, weights, (problem.Y, 2), {"max_iter": 4})
        return problem.squared_error(Pair(result.left, result.right)).log()

    assert torch.autograd.gradcheck(error, tuple(network.parameters()))
