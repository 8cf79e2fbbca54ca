"""Every task returns a `Result`, and reads its input in the same way."""

import numpy as np
import pandas as pd
import pytest

import lrpca
from benchmarks.tensors import planted

SERIES = np.sin(np.arange(300) / 4) + 0.1 * np.random.default_rng(0).standard_normal(300)
TASKS = {
    "one series": (lrpca.decompose_series, SERIES),
    "two series": (lrpca.decompose_series, np.column_stack([SERIES, SERIES[::-1]])),
    "matrix": (lrpca.decompose, planted((40, 6, 6), 2, 0.05)[0].reshape(40, -1)),
    "tensor": (lrpca.decompose_tensor, planted((24, 20, 16), 2, 0.05)[0]),
}
EACH_TASK = pytest.mark.parametrize(("task", "Y"), TASKS.values(), ids=TASKS)


@EACH_TASK
def test_every_attribute_of_a_result_serves_every_task(task, Y):
    result = task(Y)
    assert isinstance(result, lrpca.Result)
    assert result.low_rank.shape == result.outliers.shape == Y.shape
    unfolded = result.low_rank.reshape(len(Y), -1)
    assert result.left.shape == (len(Y), result.rank) and result.rank <= 2
    np.testing.assert_allclose(result.left @ result.right.T, unfolded, atol=1e-3)
    np.testing.assert_allclose(result.at([3, -1], 0), unfolded[[3, -1], 0], atol=1e-5)
    assert result.history[result.n_iter].noise == pytest.approx(result.noise)


@EACH_TASK
def test_a_masked_cell_is_missing_whatever_stands_there(task, Y):
    hidden = np.random.default_rng(1).random(Y.shape) < 0.05
    result = task(np.ma.masked_array(np.where(hidden, np.inf, Y), hidden))
    np.testing.assert_array_equal(np.isnan(result.scores), hidden)
    np.testing.assert_array_equal(result.repaired[hidden], result.low_rank[hidden])


@EACH_TASK
def test_bad_input_gets_one_error(task, Y):
    with pytest.raises(ValueError, match="set them to NaN"):
        task(np.where(Y.max() == Y, np.inf, Y))
    with pytest.raises(TypeError, match=r"not numbers.*: city"):
        task(pd.DataFrame({"load": [1.0, 2.0], "city": ["Oslo", "Lima"]}))


def test_a_series_too_short_to_judge_is_not_repaired_away():
    rare = np.where(np.arange(300) < 5, 7.0, np.nan)
    with pytest.warns(UserWarning, match="not judged"):
        result = lrpca.decompose_series(np.column_stack([SERIES, rare]))
    np.testing.assert_array_equal(result.repaired[:, 1], rare)
