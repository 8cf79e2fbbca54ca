"""The algebra of the layers for real data, against plain regressions and dense matrices."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from lrpca.network.covariance.gaussian import Axis, Gaussian
from lrpca.network.covariance.order import Order


def draw(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def plain(length, deviation=1.0):
    return Axis(torch.full((length, 1), deviation, dtype=torch.float64), Order())


@pytest.mark.parametrize("turned", [False, True])
def test_a_cell_is_predicted_by_a_ridge_regression_that_never_saw_its_row(turned):
    X = draw(9, 5) + 2
    predicted = X - Gaussian.fit(X, plain(9), plain(5, 1.5), turned).residual()
    for i, j in ((0, 0), (4, 2), (8, 4)):
        rest = X[torch.arange(9) != i]
        mean, others = rest.mean(0), torch.arange(5) != j
        A, b = (rest - mean)[:, others], (rest - mean)[:, j]
        slopes = torch.linalg.solve(A.T @ A + 1.5**2 * torch.eye(4), A.T @ b)
        assert predicted[i, j].item() == pytest.approx(mean[j] + (X[i] - mean)[others] @ slopes)


def test_a_spike_does_not_move_its_own_prediction_even_among_ordered_lines():
    X, axes = draw(30, 12), [Axis(draw(k, 1).exp(), Order(((1, 0.8), (3, -0.3)))) for k in (30, 12)]
    spiked = X.clone()
    spiked[7, 3] += 50
    before, after = (x - Gaussian.fit(x, *axes, False).residual() for x in (X, spiked))
    assert after[7, 3].item() == pytest.approx(before[7, 3].item(), abs=1e-6)
    torch.testing.assert_close(X - Gaussian.fit(X, *axes, True).residual(), before)


def test_doubted_cells_move_to_their_conditional_mean():
    X = draw(200, 6) @ draw(6, 6)
    columns = Gaussian.fit(X, plain(200), plain(6), False).columns
    model, trust = Gaussian.given(X[:1], plain(1), columns), torch.ones(1, 6, dtype=torch.float64)
    trust[0, :2] = 0
    change = -model.residual() * (1 - trust)
    moved = X[:1] + change + model.posterior_move(change, trust, 3)
    P, centred = columns.precision, (X[0] - columns.mean[0])[2:]
    wanted = columns.mean[0, :2] - torch.linalg.solve(P[:2, :2], P[:2, 2:] @ centred)
    assert (moved[0, :2] - wanted).norm() < 0.1 * (X[0, :2] + change[0, :2] - wanted).norm()


def test_an_order_has_the_diagonal_and_the_gradient_of_its_matrix():
    order, identity = Order(((1, 0.9), (1, -0.4), (5, 0.5))), torch.eye(14, dtype=torch.float64)
    matrix = order.precision_times(identity)
    torch.testing.assert_close(matrix, matrix.T)
    torch.testing.assert_close(order.diagonal(identity)[:, 0], matrix.diagonal())
    assert torch.linalg.eigvalsh(matrix).min() > 0
    assert torch.autograd.gradcheck(order.precision_times, draw(14, 2).requires_grad_())


def test_a_season_is_found_and_shuffled_rows_have_no_order():
    rng, season = np.random.default_rng(0), np.r_[1, np.zeros(23), -0.8]
    series = torch.from_numpy(lfilter([1], season, rng.standard_normal((2000, 8)), axis=0))
    ((lag, phi),) = Order.of(series, series).filters
    assert lag == 24 and phi == pytest.approx(0.8, abs=0.05)
    shuffled = series[rng.permutation(2000)]
    assert not Order.of(shuffled, shuffled).filters
