"""What the host takes off a device, and matrices that the device has no room for."""

import numpy as np
import pytest
import torch

import lrpca
from lrpca.cli import arguments
from lrpca.core import memory
from lrpca.core.data import offload
from lrpca.kernels.cuda import trial
from lrpca.training.mixture import Recipe, make_problem
from tests.kernels.test_triton_devices import CUDA, PretendDevice, is_tagged, problem


@pytest.fixture
def device(monkeypatch):
    monkeypatch.setattr(trial, "triton_works", lambda *_: False)
    with PretendDevice() as mode:
        yield mode


@pytest.mark.parametrize(("noise", "rank"), [(0.0, 3), (0.1, None)])
def test_a_solve_needs_at_most_a_quarter_of_the_operations_and_waits(noise, rank, device):
    Y = make_problem(Recipe((400, 350), 3, size=5, noise=noise), 0).Y
    here, counts = lrpca.decompose(Y, rank), []
    for solve in (lrpca.load_pretrained().requires_grad_(False), lrpca.decompose):
        there = Y.to(CUDA)
        device.operations, device.waits = 0, type(device.waits)()
        result = solve(there, rank)  # Called as a module, it keeps all on the device.
        counts.append(np.array([device.operations, device.waits.total()]))
    assert (counts[1] > 0).all() and (4 * counts[1] <= counts[0]).all()
    assert (result.status, result.n_iter) == (here.status, here.n_iter)
    assert result.low_rank.device == result.outliers.device == result.left.device == CUDA
    torch.testing.assert_close(result.low_rank.cpu(), here.low_rank, atol=1e-4, rtol=0)
    assert not device.strays


def test_a_small_matrix_is_fetched_once(device):
    Y = problem().to(CUDA)
    device.operations, device.waits = 0, type(device.waits)()
    result = lrpca.decompose(Y)
    assert (device.operations, device.waits.total(), result.backend) == (0, 1, "numba")
    assert result.sparse.device == CUDA


def test_the_layers_for_real_data_run_on_the_device(device, monkeypatch):
    monkeypatch.setattr(offload, "FEWEST_ENTRIES", 0)
    Y = np.random.default_rng(0).normal(size=(200, 8)).cumsum(1)
    result = lrpca.decompose(Y, device=CUDA)
    assert any("covariance" in place for place in +device.waits) and not device.strays
    np.testing.assert_allclose(result.low_rank, lrpca.decompose(Y).low_rank, atol=1e-6)


@pytest.mark.parametrize(("free", "order"), [(0, "C"), (9000, "F"), (9000, "C")])
def test_a_matrix_with_no_room_goes_through_in_blocks(free, order, device, monkeypatch):
    monkeypatch.setattr(memory, "_ALWAYS_FITS", 8000)
    monkeypatch.setattr(memory, "_capacity", lambda where: 9000 if where == CUDA else 1e9)
    monkeypatch.setattr(memory, "_free_memory", lambda _: free)
    for name, value in [
        ("FEWEST_ENTRIES", 0),
        ("_MOST_FACTOR_ENTRIES", 0),
        ("_BLOCK_ENTRIES", 800),
    ]:
        monkeypatch.setattr(offload, name, value)
    read, sweep = [], offload.kernels.sweep
    monkeypatch.setattr(
        offload.kernels, "sweep", lambda *terms: read.append(terms[0].values) or sweep(*terms)
    )
    Y = np.array(problem().numpy(), order=order)
    mask = np.random.default_rng(0).random(Y.shape) < 0.9
    result = lrpca.decompose(Y, 2, mask=mask, device=CUDA)
    assert 0 < max(block.numel() for block in filter(is_tagged, read)) <= 900
    assert result.status == "exact" and not device.strays
    np.testing.assert_allclose(result.low_rank, lrpca.decompose(Y, 2).low_rank, atol=1e-3)


@pytest.mark.parametrize(
    ("flags", "entries", "expected"),
    [([], 10**6, "cpu"), ([], 10**8, "cuda"), (["--device", "cuda"], 9, "cuda")],
)
def test_the_command_takes_a_gpu_only_for_a_large_matrix(flags, entries, expected, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    args = arguments.make_parser().parse_args(["Y.npy", "-o", "out", *flags])
    assert arguments.fit_options(args, entries)["device"] == expected
