"""A module that knows nothing of lrpca but `Split`, as the method of `decompose`."""

import numpy as np
import pandas as pd
import pytest
import torch

import lrpca
from lrpca.nn import Split, soft, svt

pytestmark = pytest.mark.filterwarnings("error")


class Shrinker(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.cut = torch.nn.Parameter(torch.tensor(20.0))

    def forward(self, Y):
        low_rank = svt(Y.nan_to_num(), self.cut)
        return Split(low_rank, soft(Y - low_rank, 4))


class Mixer(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.mix, self.drop = torch.nn.Linear(30, 30), torch.nn.Dropout()

    def forward(self, Y):
        return Split(self.drop(self.mix(Y)), Y.mul_(0))


def matrices(*batch, dtype=torch.float64):
    torch.manual_seed(0)
    X = 2 * torch.randn(*batch, 40, 2, dtype=dtype) @ torch.randn(*batch, 2, 30, dtype=dtype)
    return X + 8 * (torch.rand(X.shape) < 0.02)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64])
@pytest.mark.parametrize("batch", [(), (3,), (2, 3)])
def test_the_result_is_the_modules_own(batch, dtype):
    Y, network = matrices(*batch, dtype=dtype), Shrinker()
    result, own = lrpca.decompose(Y, method=network), network(Y)
    assert torch.equal(result.low_rank, own.low_rank) and torch.equal(result.sparse, own.sparse)
    assert torch.equal(result.outliers, own.sparse != 0) and result.outliers.any()
    assert torch.equal(result.repaired, own.low_rank.where(own.sparse != 0, Y))
    assert (result.status, result.rank, result.n_iter) == ("converged", 2, 0)
    torch.testing.assert_close(result.left @ result.right.mT, own.low_rank, atol=1e-4, rtol=0)
    assert result.scores[result.outliers].min() > result.scores.median()
    if batch:
        assert torch.equal(result[1].sparse, own.sparse[1])


def test_no_svd_is_taken_until_it_is_asked_for(monkeypatch):
    monkeypatch.delattr(torch.linalg, "svd")
    assert lrpca.decompose(matrices(), method=Mixer()).low_rank.shape == (40, 30)


def test_a_frame_in_float64_meets_weights_in_float32_and_nothing_is_changed():
    frame, network = pd.DataFrame(matrices().numpy()).add_prefix("x"), Mixer()
    result = lrpca.decompose(frame, method=network)
    assert network.drop.training and np.array_equal(frame, matrices())
    assert list(result.low_rank) == list(frame)
    expected = network.mix(matrices().float()).detach()
    np.testing.assert_allclose(result.low_rank, expected, atol=1e-5)
    assert result.plot().axes


def test_a_mask_arrives_as_nan():
    Y, seen = matrices(), torch.arange(1200).view(40, 30) % 7 > 0
    result = lrpca.decompose(Y.where(seen, 1e9), mask=seen, method=Shrinker())
    assert torch.equal(result.low_rank, svt(Y * seen, 20)) and not result.sparse[~seen].any()
    with pytest.warns(lrpca.ConvergenceWarning, match="missing entries, which it gets as NaN"):
        assert lrpca.decompose(Y, mask=seen, method=Mixer()).status == "diverged"


def test_options_that_it_cannot_take_are_pointed_out():
    with pytest.warns(UserWarning, match="ignores rank and tol"):
        lrpca.decompose(matrices(), 2, method=Shrinker(), tol=1e-3)


def test_a_module_that_returns_no_split_is_refused():
    with pytest.raises(TypeError, match=r"must return Split\(low_rank, sparse\).*a Tensor"):
        lrpca.decompose(matrices(), method=torch.nn.ReLU())
    network = Shrinker()
    network.forward = lambda Y: (Y, Y.T)
    with pytest.raises(ValueError, match="two parts of its input's shape"):
        lrpca.decompose(matrices(), method=network)
