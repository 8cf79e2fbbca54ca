import pytest
import torch
from torch.autograd import gradcheck

from lrpca.nn import soft, svt

DTYPES = [torch.float64, torch.complex128]


def with_spectrum(values, shape, dtype):
    torch.manual_seed(0)
    U, V = (torch.linalg.qr(torch.randn(2, k, len(values), dtype=dtype)).Q for k in shape)
    return (U * torch.tensor(values).double()) @ V.mH


def test_soft_shrinks_the_size_and_keeps_the_sign_or_phase():
    assert soft(torch.tensor([-3.0, -0.5, 0, 1, 2.5]), 1).tolist() == [-2, 0, 0, 0, 1.5]
    shrunk = soft(torch.tensor([3 + 4j, 0.1j]), torch.tensor([[2.5], [0.0]]))
    torch.testing.assert_close(shrunk, torch.tensor([[1.5 + 2j, 0], [3 + 4j, 0.1j]]))
    assert soft(torch.tensor(torch.nan), 1).isnan()


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_gradient_of_soft_is_true_at_zero_and_tiny_entries_too(dtype):
    X = with_spectrum([3.0, 1.0], (3, 3), dtype)
    X[0, 0, 0], X[0, 0, 1] = 0, 1e-320
    assert gradcheck(soft, (X.requires_grad_(), torch.tensor(0.3).double().requires_grad_()))


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(2,), (2, 1, 1)])
def test_svt_gives_each_matrix_its_own_threshold(dtype, shape):
    shrunk = svt(with_spectrum([3.0, 2.0, 0.5], (5, 4), dtype), torch.tensor([1, 2.5]).view(shape))
    for k, values in enumerate(([2.0, 1.0, 0.0], [0.5, 0.0, 0.0])):
        torch.testing.assert_close(shrunk[k], with_spectrum(values, (5, 4), dtype)[k])


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("shape", [(5, 4), (4, 5), (4, 4)])
@pytest.mark.parametrize("values", [[3.0, 2.0, 0.7, 0.2], [2.0, 2.0, 0.5, 0.5], [2.0], [0.0]])
def test_the_gradient_of_svt_is_true_at_repeated_and_zero_singular_values(dtype, shape, values):
    X, threshold = with_spectrum(values, shape, dtype), torch.tensor([1.0, 0.4]).double()
    assert gradcheck(svt, (X.requires_grad_(), threshold.requires_grad_()), fast_mode=True)


def test_svt_with_no_threshold_is_the_identity_even_at_zero():
    X, weights = torch.zeros(3, 4, requires_grad=True), torch.arange(12.0).view(3, 4)
    (svt(X, 0.0) * weights).sum().backward()
    torch.testing.assert_close(X.grad, weights)


def test_svt_runs_under_vmap_autocast_compile_and_on_meta():
    X = with_spectrum([3.0, 2.0, 2.0], (5, 4), torch.float64).float().requires_grad_()
    expected = svt(X, 1.0)
    (gradient,) = torch.autograd.grad(expected.sum(), X)
    torch.testing.assert_close(torch.vmap(torch.func.grad(lambda x: svt(x, 1).sum()))(X), gradient)
    torch.testing.assert_close(torch.compile(svt, fullgraph=True, backend="eager")(X, 1), expected)
    with torch.autocast("cpu"):
        torch.testing.assert_close(svt(X, 1.0), expected)
    assert svt(X.bfloat16(), 1.0).dtype == torch.bfloat16
    assert svt(X.to("meta"), 1.0).shape == X.shape


@pytest.mark.parametrize(("shape", "thresholds"), [((4,), ()), ((2, 3, 3), (3,)), ((3, 3), (3, 3))])
def test_svt_refuses_other_shapes(shape, thresholds):
    with pytest.raises(ValueError, match="shape"):
        svt(torch.ones(shape), torch.ones(thresholds))
