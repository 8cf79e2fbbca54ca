import numpy as np
import pytest
import torch

from lrpca.solvers.penalties import PENALTIES


def penalty_value(name, x, weight, a):
    """The textbook definitions."""
    x = np.abs(x)
    if name == "l1":
        return weight * x
    x = np.minimum(x, a * weight)
    if name == "capped-l1":
        return weight * x
    if name == "mcp":
        return weight * x - x**2 / (2 * a)
    curved = (2 * a * weight * x - x**2 - weight**2) / (2 * (a - 1))
    return np.where(x <= weight, weight * x, curved)


@pytest.mark.parametrize("name", PENALTIES)
@pytest.mark.parametrize("concavity", [None, 2.5])
@pytest.mark.parametrize(("weight", "step"), [(1.0, 1.0), (0.4, 1.0), (1.3, 0.3)])
def test_prox_is_the_minimiser_found_by_brute_force(name, concavity, weight, step):
    penalty = PENALTIES[name](concavity)
    inputs, grid = np.random.default_rng(0).uniform(-6, 6, 150), np.linspace(-7, 7, 14001)
    costs = step * penalty_value(name, grid, weight, penalty.a) + (grid - inputs[:, None]) ** 2 / 2
    found = penalty.prox(torch.from_numpy(inputs), weight, step)
    np.testing.assert_allclose(found, grid[costs.argmin(1)], atol=1e-3)
