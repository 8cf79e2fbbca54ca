"""Matrices that were fitted together give the result that they would give apart."""

import pytest
import torch

from lrpca.core.data.kinds import Kind
from lrpca.core.fit import Record
from lrpca.core.prediction import PredictedFit, Prediction
from lrpca.core.result import Result


@pytest.mark.parametrize("name", ["low_rank", "sparse", "repaired", "scores", "left", "right"])
def test_a_stack_of_predictions_reads_as_its_members_do(name):
    random = torch.Generator().manual_seed(0)
    values, expected = torch.randn(2, 3, 9, 4, generator=random, dtype=torch.float64)
    values[1, 2, 3] = torch.nan
    histories = [(Record(0, 4, 1.0, noise, 0.0),) for noise in (0.1, 0.3, 0.2)]
    found = Prediction(expected, torch.full_like(values, 0.5), 0.3)
    stack = PredictedFit(values, found, histories[1], 0.3, histories=histories)
    result = Result([stack], Kind(values.device), True, [[2, 0, 1]])

    apart = torch.stack([getattr(result[k], name) for k in range(3)])
    torch.testing.assert_close(getattr(result, name), apart, equal_nan=True)
    assert [result[k].noise for k in range(3)] == [0.3, 0.2, 0.1]
    assert torch.equal(result.at(8, 1), expected[[1, 2, 0], 8, 1])
    torch.testing.assert_close(result.left @ result.right.mT, expected[[1, 2, 0]])
