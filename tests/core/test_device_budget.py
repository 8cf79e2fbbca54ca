"""What a solve asks of a GPU, counted on the simulated one, and that its answer is no worse."""

import pytest
import torch

import lrpca
from lrpca.kernels.cuda import trial
from lrpca.network.adaptive import preview
from lrpca.training.mixture import Recipe, make_problem
from tests.kernels.test_triton_devices import CUDA, PretendDevice


@pytest.fixture
def device(monkeypatch):
    monkeypatch.setattr(trial, "triton_works", lambda *_: False)
    with PretendDevice() as mode:
        yield mode


def table(kind):
    if kind == "full rank":
        torch.manual_seed(1)
        X = torch.randn(5000, 12) / torch.arange(1, 13) @ torch.randn(12, 12)
        return X + 5 * (torch.rand(X.shape) < 0.03), X
    problem = make_problem(Recipe((5000, 12), 2, size=5, noise=0.1), 3)
    Y, X = problem.Y, problem.truth.rows @ problem.truth.cols.T
    return (Y.T, X.T) if kind == "wide" else (Y, X)


def error(result, truth):
    return ((result.low_rank.cpu() - truth).norm() / truth.norm()).item()


@pytest.mark.parametrize("kind", ["low rank", "wide", "full rank"])
@pytest.mark.parametrize("weights", [torch.device("cpu"), CUDA])
def test_a_long_table_hardly_waits(kind, weights, device):
    Y, X = table(kind)
    network, there = lrpca.load_pretrained().requires_grad_(False).to(weights), Y.to(CUDA)
    device.operations = 0
    device.waits.clear()
    result = network(there)
    assert device.operations <= 6000 and device.waits.total() <= 20 and not device.strays
    assert error(result, X) < 1.2 * error(lrpca.decompose(Y), X)


def test_a_preview_that_is_not_borne_out_is_set_aside(device, monkeypatch):
    monkeypatch.setattr(preview, "_fitted", lambda lines, basis: 9 + 0 * lines @ basis)
    monkeypatch.setattr(preview, "_TAIL_LAYERS", 0)
    Y, X = table("low rank")
    assert error(lrpca.load_pretrained().requires_grad_(False)(Y.to(CUDA)), X) < 0.07


def test_a_batch_waits_about_once_a_layer(device):
    Y = torch.stack([make_problem(Recipe((64, 64), 5, size=5), seed).Y for seed in range(128)])
    there = Y.to(CUDA)
    device.operations = 0
    device.waits.clear()
    assert lrpca.decompose(there, 5).status == "exact"
    assert device.operations <= 6000 and device.waits.total() <= 40 and not device.strays
