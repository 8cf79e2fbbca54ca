"""The gradient in Y of a whole solve, against the slope that a nudge shows."""

import pytest
import torch

import lrpca
from lrpca.solvers import ScaledGD


def problem(dtype, noise=0.0):
    torch.manual_seed(5)
    X = torch.randn(60, 3, dtype=dtype) @ torch.randn(3, 45, dtype=dtype)
    chance = torch.rand(X.shape)
    Y = X + noise * torch.randn_like(X) + 8 * torch.randn_like(X).sgn() * (chance < 0.06)
    return Y.where(chance < 0.95, torch.nan), chance < 0.06


def gradient_of(fit, Y, weights):
    y = Y.clone().requires_grad_()
    return torch.autograd.grad((fit(y) * weights.conj()).real.sum(), y)[0]


@pytest.mark.parametrize("name", ["default", "paper-10", "scaledgd"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.cdouble])
def test_an_exact_fit_moves_as_least_squares_on_its_clean_entries(name, dtype):
    method = ScaledGD() if name == "scaledgd" else lrpca.load_pretrained(name)
    if dtype.is_complex and not method.takes_complex:
        pytest.skip("it takes no complex data")
    Y, spiked = problem(dtype)
    result, weights, clean = method(Y, 3), torch.randn_like(Y), (~spiked & ~Y.isnan()).to(dtype)

    def least_squares(y):
        right = result.right.detach()
        for _ in range(25):
            left = rows_fitted(y, clean, right)
            right = rows_fitted(y.T, clean.T, left)
        return left @ right.T

    found = gradient_of(lambda y: method(y, 3).low_rank, Y, weights)
    true = gradient_of(least_squares, Y.nan_to_num(), weights)
    assert result.status == "exact" and (found - true).norm() < 1e-3 * true.norm()


def rows_fitted(Y, clean, basis):
    grams = (clean[:, None] * basis.mH) @ basis
    return torch.linalg.solve(grams, (clean * Y) @ basis.conj())


@pytest.mark.parametrize("name", ["default", "paper-10"])
@pytest.mark.parametrize("dtype", [torch.float64, torch.cdouble])
def test_a_noisy_fit_has_the_slope_that_a_nudge_shows(name, dtype):
    network, Y = lrpca.load_pretrained(name), problem(dtype, noise=0.05)[0]
    weights, nudge = torch.randn_like(Y), 5e-3
    gradient = gradient_of(lambda y: network(y, 3).low_rank, Y, weights)
    with torch.no_grad():
        moved = network(Y + nudge * weights, 3).low_rank - network(Y - nudge * weights, 3).low_rank
    found, true = ((x * weights.conj()).real.sum().item() for x in (gradient, moved / (2 * nudge)))
    assert found == pytest.approx(true, rel=0.05)


@pytest.mark.parametrize("dtype", [torch.float64, torch.cdouble])
@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_an_empty_row_leaves_the_other_gradients_finite(dtype, noise):
    network, Y = lrpca.load_pretrained(), problem(dtype, noise)[0]
    Y[3] = torch.nan
    with pytest.warns(UserWarning, match="no observed entry"):
        result = network(Y.requires_grad_(), 3)
    assert result.low_rank[3].isnan().all() and result.at([3], [0]).isnan().all()
    (result.low_rank[4:].abs().square().sum() + result.sparse[4:].abs().square().sum()).backward()
    grads = [Y.grad, *(weights.grad for weights in network.parameters())]
    assert Y.grad.any() and all(grad is None or grad.isfinite().all() for grad in grads)
