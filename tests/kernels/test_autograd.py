import pytest
import torch

from lrpca import kernels
from lrpca.kernels import Influence, Matrix, Pair, reference

SHAPES = ("clamp", "smooth")


def leaves(m, n, rank=2, probes=(3, 2), features=(1, 2), dtype=torch.float64, data=False):
    """Values, softness, then gain, factor, threshold, probe and feature for rows and columns.

    With `data`, the values and gains want gradients too.
    """
    generator = torch.Generator().manual_seed(0)

    def normal(*size):
        return torch.randn(*size, generator=generator, dtype=dtype)

    tensors = [normal(m, n), torch.tensor(0.4, dtype=dtype)]
    tensors += [(0.2 * normal(length)).exp() for length in (m, n)]
    tensors += [0.5 * normal(length, rank) for length in (m, n)]
    tensors += [(0.3 * normal(length) - 0.5).exp() for length in (m, n)]
    for widths in (probes, features):
        tensors += [normal(length, width) for length, width in zip((m, n), widths, strict=True)]
    return [x.requires_grad_(data or k not in (0, 2, 3)) for k, x in enumerate(tensors)]


def run(sweep, tensors, shape, mask=None):
    values, softness, *sides = tensors
    gain, factors, threshold, probes, features = map(Pair, sides[::2], sides[1::2])
    influence = Influence(threshold, softness, shape)
    sums = sweep(Matrix(values, mask, gain), factors, influence, probes, features)
    return *sums.pull, *sums.weight


def assert_gradients_match(tensors, shape, mask=None, **tolerances):
    wanted = [tensor for tensor in tensors if tensor.requires_grad]
    gradients = []
    for sweep in (kernels.sweep, reference.sweep):
        generator = torch.Generator().manual_seed(1)
        loss = sum(
            (out * torch.randn(out.shape, generator=generator)).sum()
            for out in run(sweep, tensors, shape, mask)
        )
        gradients.append(torch.autograd.grad(loss, wanted, materialize_grads=True))
    torch.testing.assert_close(*gradients, **tolerances)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("data", [False, True])
def test_gradients_agree_with_finite_differences(shape, data):
    mask = torch.arange(35).reshape(7, 5) % 6 != 0
    assert torch.autograd.gradcheck(
        lambda *x: run(kernels.sweep, x, shape, mask), leaves(7, 5, data=data)
    )


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("layout", ["rows", "columns", "strided"])
def test_gradients_match_the_reference_over_several_blocks(shape, layout):
    tensors = leaves(263, 531)
    values = tensors[0].detach()
    stored = {
        "rows": values,
        "columns": values.T.contiguous().T,
        "strided": values.repeat(1, 2)[:, :531],
    }
    tensors[0] = stored[layout]
    assert_gradients_match(tensors, shape, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("shape", SHAPES)
def test_equal_thresholds_and_empty_operands(shape):
    tensors = leaves(20, 17, rank=0, probes=(0, 3), features=(0, 0))
    tensors[6:8] = [torch.full_like(side, 0.5).requires_grad_() for side in tensors[6:8]]
    assert_gradients_match(tensors, shape)


@pytest.mark.parametrize("shape", SHAPES)
def test_nan_entries_act_like_masked_ones(shape):
    mask = torch.arange(20 * 17).reshape(20, 17) % 7 != 0
    masked, holed = leaves(20, 17), leaves(20, 17)
    holed[0] = holed[0].where(mask, torch.nan)
    gradients = []
    for tensors, observed in ((masked, mask), (holed, None)):
        loss = sum(out.square().sum() for out in run(kernels.sweep, tensors, shape, observed))
        gradients.append(torch.autograd.grad(loss, [x for x in tensors if x.requires_grad]))
    torch.testing.assert_close(*gradients)


@pytest.mark.parametrize("shape", SHAPES)
def test_uint8_values(shape):
    tensors = leaves(40, 33, dtype=torch.float32)
    tensors[0] = tensors[0].detach().abs().to(torch.uint8)
    assert_gradients_match(tensors, shape, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_nothing_the_size_of_the_matrix_is_kept_but_the_matrix(shape):
    tensors = leaves(300, 200)
    kept = []
    with torch.autograd.graph.saved_tensors_hooks(lambda x: kept.append(x) or x, lambda x: x):
        run(kernels.sweep, tensors, shape)
    others = [x for x in kept if x.data_ptr() != tensors[0].data_ptr()]
    assert 0 < sum(x.numel() for x in others) < 10 * (300 + 200)


def test_gradients_are_the_same_on_two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    try:
        assert_gradients_match(leaves(263, 531), "clamp", rtol=1e-9, atol=1e-9)
    finally:
        torch.set_num_threads(before)
