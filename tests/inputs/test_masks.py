import numpy as np
import pytest

from lrpca import decompose
from tests.solvers.problems import error, problem

pytestmark = pytest.mark.filterwarnings("ignore:.*no observed entry")


class Lazy:
    """As Dask's masked arrays are: NumPy gets the values alone."""

    def __init__(self, masked):
        self.masked = masked

    def __array__(self, dtype=None, copy=None):
        return self.masked.data

    def compute(self):
        return self.masked


@pytest.mark.parametrize("wrap", [Lazy, list])
def test_a_masked_array_in_another_form_keeps_its_mask(wrap):
    truth, data = problem((120, 100), density=0.02)
    hidden = np.random.default_rng(1).random(truth.shape) < 0.5
    assert error(decompose(wrap(np.ma.masked_array(data * ~hidden, hidden))).low_rank, truth) < 1e-3


@pytest.mark.parametrize("shape", [(80,), (80, 1), (60,), (1, 60)])
def test_a_mask_may_have_a_value_for_each_row_or_column(shape):
    mask = (np.arange(max(shape)) % 7 > 0).reshape(shape)
    whole = np.broadcast_to(mask[:, None] if shape == (80,) else mask, (80, 60))
    result = decompose(problem((80, 60))[1], mask=mask)
    np.testing.assert_array_equal(np.isnan(result.low_rank), ~whole)


def test_for_a_square_matrix_it_must_say_which():
    with pytest.raises(ValueError, match=r"mask\[:, None\] for the rows"):
        decompose(np.ones((5, 5)), mask=np.ones(5, bool))


@pytest.mark.parametrize("batch", [False, True])
@pytest.mark.parametrize("turn", [1, 0.6 + 0.8j])
def test_residual_and_repaired_of_a_low_rank_fit(turn, batch):
    truth, data = (turn * x for x in problem((80, 60), density=0.05))
    data[3, 4] = np.nan
    result = decompose(np.stack([data, data]) if batch else data)
    np.testing.assert_allclose(
        result.repaired, np.broadcast_to(truth, result.repaired.shape), atol=1e-3
    )
    np.testing.assert_allclose(result.residual, data - result.low_rank, atol=1e-4)
