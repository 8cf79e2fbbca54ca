"""The algebra of the covariance layers, against plain regressions and dense matrices."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from lrpca.network.covariance.algebra import conjugate_gradients, inverse
from lrpca.network.covariance.gaussian import Axis, Gaussian
from lrpca.network.covariance.order import Lag, Order, Periodogram
from lrpca.network.covariance.units import Units, as_columns


def draw(*shape):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))


def order_of(length, *lags, steps=int):
    phis = torch.tensor([phi for _, phi in lags], dtype=torch.float64).view(-1, 1, 1, 1)
    return Order.of(map(Lag, (steps(k) for k, _ in lags), phis), draw(1, 1, length))


def plain(length, deviation=1.0):
    return Axis.of(order_of(length), torch.full((1, 1, length), 1 / deviation, dtype=torch.float64))


def predicted(X, rows, columns, turned):
    return X - Gaussian.fit(as_columns(X), rows, columns, turned).residual()[0].T


@pytest.mark.parametrize("turned", [False, True])
def test_a_cell_is_predicted_by_a_ridge_regression_that_never_saw_its_row(turned):
    X = draw(9, 5) + 2
    found = predicted(X, plain(9), plain(5, 1.5), turned)
    for i, j in ((0, 0), (4, 2), (8, 4)):
        rest = X[torch.arange(9) != i]
        mean, others = rest.mean(0), torch.arange(5) != j
        A, b = (rest - mean)[:, others], (rest - mean)[:, j]
        slopes = torch.linalg.solve(A.T @ A + 1.5**2 * torch.eye(4), A.T @ b)
        assert found[i, j].item() == pytest.approx(mean[j] + (X[i] - mean)[others] @ slopes)


def test_a_spike_does_not_move_its_own_prediction_even_among_ordered_lines():
    X = draw(30, 12)
    axes = [Axis.of(order_of(k, (1, 0.8), (3, -0.3)), draw(1, 1, k).neg().exp()) for k in (30, 12)]
    spiked = X.clone()
    spiked[7, 3] += 50
    before, after = (predicted(x, *axes, False) for x in (X, spiked))
    assert after[7, 3].item() == pytest.approx(before[7, 3].item(), abs=1e-6)
    torch.testing.assert_close(predicted(X, *axes, True), before)


def test_doubted_cells_move_to_their_conditional_mean():
    X = as_columns(draw(200, 6) @ draw(6, 6))
    columns, row = Gaussian.fit(X, plain(200), plain(6), False).columns, X[..., :1]
    model, trust = Gaussian.given(row, plain(1), columns), torch.ones_like(row)
    trust[0, :2] = 0
    change = -model.residual() * (1 - trust)
    moved = row + change + model.posterior_move(change, trust, 3)
    P, centred = columns.precision[0], (row - columns.mean)[0, 2:]
    wanted = columns.mean[0, :2] - torch.linalg.solve(P[:2, :2], P[:2, 2:] @ centred)
    assert (moved[0, :2] - wanted).norm() < 0.1 * ((row + change)[0, :2] - wanted).norm()


@pytest.mark.parametrize("steps", [int, lambda k: torch.tensor([[[k]]])], ids=["number", "tensor"])
def test_an_order_is_the_precision_of_its_chain_of_filters(steps):
    lags, identity = ((1, 0.9), (1, -0.4), (5, 0.5)), torch.eye(14, dtype=torch.float64)
    chain = identity
    for lag, phi in lags:
        link = identity - phi * identity[0].new_ones(14 - lag).diag(-lag)
        link[:lag] *= (1 - phi**2) ** 0.5
        chain = link @ chain / (1 + phi**2) ** 0.5
    order = order_of(14, *lags, (2, 0.0), steps=steps)
    torch.testing.assert_close(order.precision_times(identity[None])[0], chain.T @ chain)
    torch.testing.assert_close(order.diagonal[0, 0], chain.square().sum(0))


def test_a_season_is_found_and_shuffled_rows_have_no_order():
    rng, season = np.random.default_rng(0), np.r_[1, np.zeros(23), -0.8]
    series = torch.from_numpy(lfilter([1], season, rng.standard_normal((2000, 8)), axis=0))
    both = as_columns(torch.stack([series, series[rng.permutation(2000)]]))
    first, *others = Periodogram.of(both, both).lags()
    assert first.steps[0] == 24 and first.phi[0].item() == pytest.approx(0.8, abs=0.05)
    assert first.phi[1] == 0 and not any(lag.phi.any() for lag in others)


def test_the_units_are_the_medians_and_the_commonest_values_of_the_observed_cells():
    column = draw(41)
    column[:6], column[6:10] = 2.5, torch.nan
    seen = column[column == column].numpy()
    units = Units.of(torch.stack([column, column * 0 + 7, column * torch.nan]))
    distances = np.sort(np.abs(seen - np.median(seen)))[1:]
    spread = 1.4826 * distances[18] * (36 / 37) ** 0.5
    assert units.centre[:, 0].tolist() == [np.median(seen), 7, 0]
    assert units.spread[:, 0].tolist() == pytest.approx([spread, 0, 0])
    assert units.restored(units.ties)[0, 0].item() == pytest.approx(2.5)
    assert units.tied_shares[0].tolist() == pytest.approx([6 / 37, 0, 0, 0])


def test_conjugate_gradients_and_the_inverse_solve_a_system():
    A, b = draw(4, 9) @ draw(4, 9).T, draw(4)
    found = conjugate_gradients(A.matmul, b, 4, torch.dot, lambda rest: rest / A.diagonal())
    torch.testing.assert_close(found, torch.linalg.solve(A, b))
    torch.testing.assert_close(inverse(A) @ b, found)
    assert torch.autograd.gradcheck(lambda x: inverse(x @ x.T), draw(4, 9).requires_grad_())
