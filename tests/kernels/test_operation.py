"""The pass on a batch, and as an operation under each of torch's transforms."""

import subprocess
import sys

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

from lrpca import kernels
from lrpca.kernels import Pair, reference, thin
from lrpca.kernels.backends import is_cpu
from lrpca.kernels.cpu import threads
from tests.kernels.test_autograd import SHAPES, leaves, run


def batch(m=21, n=35, count=3, dtype=torch.float64):
    """The `leaves` of matrices that differ in every term, and have gaps."""
    generator, tensors = torch.Generator().manual_seed(0), []
    for x in leaves(m, n, dtype=dtype):
        scales = 0.5 + torch.rand(count, *x.shape or [1], generator=generator, dtype=dtype)
        tensors.append(x.detach() * scales)
    tensors[0][torch.rand(count, m, n, generator=generator) < 0.1] = torch.nan
    return [x.requires_grad_() for x in tensors]


def swept(*tensors, shape="smooth", sweep=kernels.sweep):
    return run(sweep, tensors, shape)


def looped(*tensors, shape="smooth"):
    each = [run(reference.sweep, member, shape) for member in zip(*tensors, strict=True)]
    return tuple(map(torch.stack, zip(*each, strict=True)))


def loss(sums):
    return sum(side.sin().sum() for side in sums)


def with_gradients(function, tensors, **options):
    sums = function(*tensors, **options)
    return tuple(sums), torch.autograd.grad(loss(sums), tensors, materialize_grads=True)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("size", [(1, 1), (21, 35), (130, 9), (11, 700)])
@pytest.mark.parametrize("layout", ["rows", "columns", "strided"])
def test_a_batch_gives_what_a_loop_gives(shape, size, layout, monkeypatch):
    monkeypatch.setattr(threads, "_LEAST_WORK_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    tensors = batch(*size)
    if layout != "rows":
        values = tensors[0].detach()
        stored = values.mT.contiguous().mT if layout == "columns" else values.repeat(1, 1, 2)
        tensors[0] = stored[..., : size[1]].requires_grad_()
    expected = with_gradients(looped, tensors, shape=shape)
    assert_close(with_gradients(swept, tensors, shape=shape), expected)
    with torch.no_grad():
        assert_close(swept(*tensors, shape=shape), expected[0])


@pytest.mark.parametrize("shared", [(), (1,), (1, 1)])
def test_a_softness_may_be_shared(shared):
    values, softness, *sides = batch()
    one = torch.full(shared, 0.3, dtype=torch.float64, requires_grad=True)
    expected = looped(values, one.expand_as(softness), *sides)
    found = swept(values, one, *sides)
    assert_close(*(torch.autograd.grad(loss(sums), one) for sums in (found, expected)))
    with torch.no_grad():
        assert_close(
            [found, swept(values, one, *sides), swept(values, 0.3, *sides)], [expected] * 3
        )


def test_terms_of_another_batch_are_refused_before_they_are_read():
    *tensors, last = batch()
    for wrong in (last[:2], last[0]):
        with pytest.raises(ValueError, match=r"batch of 3|fit"):
            swept(*tensors, wrong)


def test_a_larger_batch_takes_no_more_operations():
    def events(count):
        tensors = batch(count=count)
        with torch.profiler.profile() as profile:
            with_gradients(swept, tensors)
        return len(profile.events())

    assert events(200) == events(2)


@pytest.mark.parametrize("member", [0, ...])
def test_both_operations_pass_the_checks_of_torch(member):
    values, *terms = (x.detach()[member].requires_grad_() for x in batch())
    mask, terms[3:7] = values.detach() < 1, (*terms[5:7], *terms[3:5])
    torch.library.opcheck(torch.ops.lrpca.sweep, (values.nan_to_num(), mask, True, *terms))
    terms = [x.detach() for x in (*terms[:7], *terms[5:7], *terms[5:7])]
    for of_data in (False, True):
        arguments = (values.detach().nan_to_num(), None, False, *terms, of_data)
        torch.library.opcheck(torch.ops.lrpca.sweep_backward, arguments)


class Pass(torch.nn.Module):
    def forward(self, *tensors):
        return swept(*tensors)


def exported(tensors):
    program = torch.export.export(Pass(), tuple(x.detach() + 1 for x in tensors))
    assert "lrpca.sweep" in str(program.graph)
    return program.module()


def nested(*tensors):
    sums = torch.vmap(swept, 1, 1)(*(x.unflatten(0, (2, 3)) for x in tensors))
    return tuple(side.flatten(0, 1) for side in sums)


TRANSFORMS = {
    "vmap": lambda _: torch.vmap(swept),
    "vmap of a batch": lambda _: nested,
    "compile": lambda _: torch.compile(swept, fullgraph=True, backend="aot_eager"),
    "export": exported,
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transform_keeps_the_sums_and_gradients_and_the_compiled_pass(name, monkeypatch):
    tensors = batch(count=6)
    expected = with_gradients(looped, tensors)
    monkeypatch.setattr(reference.dense, "_blocks", None)
    assert_close(with_gradients(TRANSFORMS[name](tensors), tensors), expected)


def test_vmap_over_one_term_alone():
    values, softness, *sides = batch()
    first = [x[0] for x in sides]
    found = torch.vmap(lambda each: swept(values[0], each, *first))(softness)
    values, *sides = (x[:1].expand_as(x) for x in (values, *sides))
    assert_close(found, looped(values, softness, *sides))


def test_the_gradient_of_each_member_by_torch_func():
    tensors = batch()
    gradient = torch.func.grad(lambda *x: loss(swept(*x)), tuple(range(len(tensors))))
    expected = with_gradients(looped, tensors)[1]
    assert_close([gradient(*tensors), torch.vmap(gradient)(*tensors)], [expected] * 2)


def test_vmap_over_a_backward_pass():
    tensors = batch()
    pull = swept(*tensors)[0]
    directions = torch.stack([pull.detach().cos(), pull.detach().sin()])

    def backward(direction):
        return torch.autograd.grad(pull, tensors[:8], direction, retain_graph=True)

    expected = tuple(map(torch.stack, zip(*map(backward, directions), strict=True)))
    assert_close(torch.vmap(backward)(directions), expected)


def test_forward_and_second_derivatives():
    tensors = batch(5, 4, 2)
    mask, tensors[0] = tensors[0].isfinite(), tensors[0].detach().nan_to_num().requires_grad_()

    def masked(*x):
        return run(kernels.sweep, x, "smooth", mask)

    options = {"check_forward_ad": True, "check_batched_grad": True, "fast_mode": True}
    assert torch.autograd.gradcheck(masked, tensors, **options)
    assert torch.autograd.gradgradcheck(masked, tensors, fast_mode=True)


def test_the_meta_device_gives_the_shapes():
    tensors = batch()
    found = with_gradients(swept, [x.detach().to("meta").requires_grad_() for x in tensors])
    for ours, theirs in zip(found, with_gradients(swept, tensors), strict=True):
        assert [x.shape for x in ours] == [x.shape for x in theirs]


@pytest.mark.parametrize("strided", [False, True])
def test_autocast_leaves_the_pass_in_the_dtype_of_the_gains(strided):
    tensors = batch(dtype=torch.float32)
    tensors[0] = tensors[0].repeat(1, 1, 1 + strided)[..., :35]
    lowered = [*tensors[:-1], tensors[-1].bfloat16()]
    expected = with_gradients(swept, [*tensors[:-1], lowered[-1].float()])
    with torch.autocast("cpu"):
        sums, gradients = with_gradients(swept, lowered)
        with torch.no_grad():
            assert_close(swept(*lowered), sums)
    assert_close((sums, gradients[:-1]), (expected[0], expected[1][:-1]))


def test_small_kernels_stand_aside_for_tensors_that_they_cannot_read():
    def gains(left, right):
        least = Pair(0 * left[..., 0], 0 * right[..., 0])
        return tuple(thin.shrinking_gains(Pair(left, right), least))

    factors = [x.detach() for x in batch()[4:6]]
    for transformed in (
        torch.vmap(gains),
        torch.compile(gains, fullgraph=True, backend="aot_eager"),
    ):
        assert_close(transformed(*factors), gains(*factors))
    with FakeTensorMode():
        assert not is_cpu(fake := torch.ones(1)) and not is_cpu(factors[0])
    assert not is_cpu(fake) and is_cpu(factors[0])


def test_the_operation_does_not_import_dynamo():
    program = """if True:
        import sys, torch
        from lrpca.kernels import Influence, Matrix, Pair, sweep
        ones, thin = Pair(*torch.ones(2, 3)), Pair(*torch.ones(2, 3, 1, requires_grad=True))
        sums = sweep(Matrix(torch.eye(3), None, ones), thin, Influence(ones), thin, thin)
        sums.pull.rows.sum().backward()
        sys.exit("torch._dynamo" in sys.modules)
    """
    subprocess.run([sys.executable, "-c", program], check=True)
