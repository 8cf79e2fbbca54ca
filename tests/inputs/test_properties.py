"""What is done to the input is done to the result, over drawn shapes, orders and scales."""

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from lrpca import decompose
from lrpca.api import METHODS
from tests.solvers.problems import error, problem

# The same examples in every run. Shrinking a failure would take hundreds of solves.
SEEDED = settings(
    max_examples=4, derandomize=True, database=None, deadline=None, phases=[Phase.generate]
)


@pytest.mark.parametrize("method", METHODS)
@SEEDED
@given(
    shape=st.tuples(st.integers(60, 130), st.integers(60, 130)),
    rank=st.integers(1, 3),
    seed=st.integers(0, 2**16),
    exponent=st.floats(-30, 30),
    sign=st.sampled_from([-1, 1]),
    transposed=st.booleans(),
)
def test_permuting_transposing_and_scaling(method, shape, rank, seed, exponent, sign, transposed):
    _, data = problem(shape, rank, density=0.05, seed=seed)
    order = np.ix_(*map(np.random.default_rng(seed).permutation, shape))
    scale = sign * 10.0**exponent

    def changed(matrix):
        return scale * (matrix[order].T if transposed else matrix[order])

    plain, other = (decompose(Y, rank, method=method) for Y in (data, changed(data)))
    assert other.status == plain.status == "exact"
    assert error(other.low_rank, changed(plain.low_rank)) < 1e-4
    assert error(other.sparse, changed(plain.sparse)) < 1e-3
