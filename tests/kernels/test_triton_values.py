"""These run on a CUDA device, or in Triton's interpreter, which test_triton_offline.py starts."""

import os

import pytest
import torch
from packaging.version import Version

import lrpca
from lrpca import kernels
from lrpca.api import METHODS
from lrpca.kernels import Influence, Matrix, Pair, backends, direct, reference
from lrpca.kernels.cuda import trial
from tests.kernels.test_operation import batch, looped, swept, with_gradients

INTERPRETED = os.environ.get("TRITON_INTERPRET") == "1"
if not (INTERPRETED or torch.cuda.is_available()):
    pytest.skip("needs a CUDA device, or TRITON_INTERPRET=1", allow_module_level=True)
triton_gpu = pytest.importorskip("lrpca.kernels.cuda.dense")
DEVICE = torch.device("cpu" if INTERPRETED else "cuda:0")
on_a_device = pytest.mark.skipif(INTERPRETED, reason="needs a CUDA device")
HAS_FLOAT64 = Version(pytest.importorskip("triton").__version__).release >= (3, 5)
in_float64 = pytest.mark.skipif(not HAS_FLOAT64, reason="this Triton's dot takes no float64")
# The interpreter computes both arms of a `where`, in NumPy.
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


@pytest.fixture(autouse=True)
def triton_in_the_interpreter(monkeypatch):
    if INTERPRETED:
        monkeypatch.setattr(trial, "_SHAPE", (33, 9))
        for module in (backends, direct):
            monkeypatch.setattr(module, "backend_for_memory", lambda matrix: "triton")


def arguments(m, n, dtype=torch.float32, shape="clamp", gaps=None, rank=3, widths=(4, 2, 1, 6)):
    generator = torch.Generator().manual_seed(m + n)
    real = torch.float64 if dtype == torch.float64 else torch.float32

    def eighths(*size):  # Residuals are then exact, and some lie right on their thresholds.
        return torch.randint(1, 9, size, generator=generator).to(DEVICE, real) / 8

    values = torch.randint(256, (m, n), generator=generator).to(DEVICE, dtype)
    if gaps in ("nan", "both"):
        values[eighths(m, n) < 0.3] = torch.nan
    mask = eighths(m, n) > 0.3 if gaps in ("mask", "both") else None
    matrix = Matrix(values, mask, Pair(eighths(m) / 8, eighths(n) / 8))
    factors = Pair(eighths(m, rank) - 0.5, eighths(rank, n).T - 0.5)
    sides = [eighths(*size) - 0.3 for size in zip((m, n, m, n), widths, strict=True)]
    influence = Influence(Pair(eighths(m), eighths(n)), 0.4, shape)
    return matrix, factors, influence, Pair(*sides[:2]), Pair(*sides[2:])


def assert_matches_the_reference(matrix, *rest):
    assert kernels.backend_for(matrix) == "triton"
    close = 1e-11 if matrix.values.dtype == torch.float64 else 1e-4
    found, expected = kernels.sweep(matrix, *rest), reference.sweep(matrix, *rest)
    torch.testing.assert_close(found, expected, rtol=close, atol=close)


@pytest.mark.parametrize("size", [(1, 1), (7, 63), (65, 17)])
@pytest.mark.parametrize("shape", ["clamp", "smooth"])
@pytest.mark.parametrize(
    ("dtype", "gaps"),
    [
        (torch.uint8, "mask"),
        (torch.float32, None),
        (torch.float32, "nan"),
        pytest.param(torch.float64, "both", marks=in_float64),
    ],
)
def test_values_at_awkward_sizes(size, shape, dtype, gaps):
    assert_matches_the_reference(*arguments(*size, dtype, shape, gaps))


@pytest.mark.parametrize(
    ("rank", "widths"),
    [(0, (2, 0, 0, 0)), (0, (0, 0, 0, 1)), (1, (0, 0, 0, 0)), (33, (16, 17, 35, 1))],
)
def test_any_rank_and_widths(rank, widths):
    assert_matches_the_reference(*arguments(33, 31, torch.uint8, rank=rank, widths=widths))


def test_several_programs_each_way(monkeypatch):
    monkeypatch.setattr(triton_gpu, "grid_for", lambda *_: (2, 2, None))
    assert_matches_the_reference(*arguments(97, 65, gaps="both"))


def test_fortran_order():
    (values, mask, gain), *rest = arguments(40, 23, gaps="mask")
    by_columns = Matrix(values.T.contiguous().T, mask.T.contiguous().T, gain)
    assert_matches_the_reference(by_columns, *rest)


@pytest.mark.parametrize("limit", [0.0, torch.finfo(torch.float32).max, torch.inf])
def test_counting_with_extreme_thresholds(limit):
    matrix, factors, influence, *rest = arguments(9, 20, gaps="nan", rank=0, widths=(0, 0, 1, 1))
    matrix.values[0, :2] = torch.tensor([torch.inf, 0.0])
    threshold = Pair(*(torch.full_like(side, limit) for side in influence.threshold))
    assert_matches_the_reference(matrix, factors, Influence(threshold, 0.0), *rest)


@pytest.mark.parametrize(
    ("dtype", "shape", "gaps", "size"),
    [
        pytest.param(torch.float64, "smooth", "both", (65, 65), marks=in_float64),
        (torch.float32, "clamp", "nan", (20, 9)),
        (torch.uint8, "smooth", "mask", (20, 9)),
    ],
)
def test_gradients_match_the_reference(dtype, shape, gaps, size, monkeypatch):
    matrix, factors, influence, *rest = arguments(*size, dtype, shape, gaps, 3, (17, 2, 0, 1))
    if dtype == torch.float64:  # Past the largest ratio, and past the farthest.
        matrix.values[0, :4] = torch.tensor([1e8, -1e8, 1e15, -1e15])
    softness = factors.rows.new_tensor(0.4)
    pairs = (influence.threshold, factors, *rest)
    inputs = [x.requires_grad_() for x in (softness, *(side for pair in pairs for side in pair))]
    inputs += [x.requires_grad_() for x in (*matrix.gain, matrix.values) if x.is_floating_point()]
    assert trial.triton_works(DEVICE, dtype, backward=True)
    monkeypatch.setattr(reference.dense, "gradients", None)
    monkeypatch.setattr(triton_gpu, "grid_for", lambda *_: (2, 2, None))
    gradients = []
    for sweep in (kernels.sweep, reference.sweep):
        pull, weight = sweep(matrix, factors, influence._replace(softness=softness), *rest)
        loss = sum(side.sin().sum() for side in (*pull, *weight))
        gradients.append(torch.autograd.grad(loss, inputs))
    close = 1e-7 if dtype == torch.float64 else 1e-3
    torch.testing.assert_close(*gradients, rtol=close, atol=close)


@pytest.mark.parametrize(("shape", "programs"), [("clamp", 1), ("smooth", 2)])
def test_a_batch_gives_what_a_loop_gives(shape, programs, monkeypatch):
    monkeypatch.setattr(triton_gpu, "grid_for", lambda *_: (programs, programs, None))
    tensors = [x.to(DEVICE) for x in batch(37, 34, 2, torch.float32)]
    found, expected = (with_gradients(f, tensors, shape=shape) for f in (swept, looped))
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("backward", [False, True])
def test_the_check_on_first_use_passes(backward):
    for dtype in [torch.float32] if INTERPRETED else [torch.uint8, torch.float32, torch.float64]:
        works = trial.triton_works(DEVICE, dtype, backward=backward)
        assert works or (dtype == torch.float64 and not HAS_FLOAT64)


@pytest.mark.skipif(HAS_FLOAT64, reason="this Triton takes float64")
def test_an_old_triton_leaves_float64_to_plain_torch():
    trial.triton_works.cache_clear()
    with pytest.warns(UserWarning, match="using plain torch"):
        assert not trial.triton_works(DEVICE, torch.float64)


def problem(m, n, rank):
    generator = torch.Generator().manual_seed(0)
    left, right = (torch.randn(length, rank, generator=generator) for length in (m, n))
    spikes = torch.rand(m, n, generator=generator) < 0.05
    truth = left @ right.T
    return truth.to(DEVICE), (truth + 5 * spikes * torch.randn(m, n, generator=generator)).to(
        DEVICE
    )


def test_a_whole_solve():
    truth, Y = problem(*((64, 32, 1) if INTERPRETED else (1501, 999, 5)))
    result = lrpca.decompose(Y, rank=1 if INTERPRETED else 5)
    assert (result.status, result.backend) == ("exact", "triton")
    assert (result.low_rank - truth).norm() < 1e-4 * truth.norm()


@on_a_device
@pytest.mark.parametrize("method", METHODS)
def test_every_method_recovers_on_the_device(method):
    truth, Y = problem(400, 300, 3)
    low_rank = lrpca.decompose(Y, rank=3, method=method).low_rank
    assert (low_rank - truth).norm() < 1e-3 * truth.norm()


@on_a_device
def test_a_pass_repeats_exactly_and_never_waits():
    args = arguments(3001, 2050, gaps="both", shape="smooth")
    first = kernels.sweep(*args)
    torch.cuda.set_sync_debug_mode("error")
    try:
        again = kernels.sweep(*args)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    torch.testing.assert_close(first, again, rtol=0, atol=0)


@on_a_device
def test_offsets_past_32_bits():
    m, n = 70_000, 1 << 16
    if torch.cuda.mem_get_info()[0] < 1.2 * m * n:
        pytest.skip("needs 6 GB of device memory")
    values = torch.zeros(m, n, dtype=torch.uint8, device=DEVICE)
    values[-1] = 1
    ones = Pair(*(torch.ones(length, 1, device=DEVICE) for length in (m, n)))
    unit, nothing = Pair(*(side[:, 0] for side in ones)), Pair(*(side[:, :0] for side in ones))
    pull = kernels.sweep(Matrix(values, None, unit), nothing, Influence(unit), ones, nothing).pull
    assert pull.rows[-1] == pull.rows.sum() == n
