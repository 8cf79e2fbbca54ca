"""The work that a solve would give a GPU, counted on the tests' simulated device."""

from collections.abc import Callable
from importlib import import_module
from unittest.mock import patch

import torch
from torch import Tensor

import lrpca
from benchmarks.report import Experiment, Setup, table
from lrpca.kernels.cuda import trial
from lrpca.training.mixture import Recipe, make_problem


def _count(solve: Callable[[Tensor, int | None], object], Y: Tensor, rank: int | None) -> list[int]:
    pretence = import_module("tests.kernels.test_triton_devices")  # It needs pytest.
    with patch.object(trial, "triton_works", return_value=False), pretence.PretendDevice() as mode:
        there = Y.to(pretence.CUDA)
        mode.operations = 0
        mode.waits.clear()
        solve(there, rank)
    return [mode.operations, mode.waits.total()]


def _planted(shape: tuple[int, int], rank: int = 5, noise: float = 0.0) -> Tensor:
    return make_problem(Recipe(shape, rank, size=5, noise=noise), 0).Y


def _full_rank(m: int, n: int) -> Tensor:
    """Singular values that fall as 1 / k, and spikes in 3% of the cells."""
    generator = torch.Generator().manual_seed(0)
    left, right = (torch.randn(length, n, generator=generator) for length in (m, n))
    return left / torch.arange(1, n + 1) @ right + 5 * (
        torch.rand(m, n, generator=generator) < 0.03
    )


def counts(setup: Setup) -> str:
    """Calls and waits on a simulated GPU, for single matrices and for batches."""
    side, length = setup.pick((1000, 5000), (400, 500))
    cases = [
        (f"{side} × {side}, rank 5 given", _planted((side, side)), 5),
        ("the same with noise, and no rank given", _planted((side, side), noise=0.1), None),
        (f"a {length} × 12 table of rank 2", _planted((length, 12), rank=2, noise=0.1), None),
        (f"a {length} × 12 table of full rank", _full_rank(length, 12), None),
    ]
    module, singles, batches = lrpca.load_pretrained().requires_grad_(False), [], []
    for name, Y, rank in cases:  # Called as a module, the network leaves the matrix on the device.
        singles.append([name, *_count(module, Y, rank), *_count(lrpca.decompose, Y, rank)])
    for count in setup.pick((32, 256, 1024), (32,)):
        Y = torch.stack([make_problem(Recipe((64, 64), size=5), seed).Y for seed in range(count)])
        batches.append([count, lrpca.decompose(Y, 5).n_iter, *_count(lrpca.decompose, Y, 5)])
    header = ["solve", "all on the GPU: calls", "waits", "divided as above: calls", "waits"]
    of_batches = ["matrices of 64 × 64, rank 5 given", "layers of the slowest", "calls", "waits"]
    return f"{table(header, singles)}\n\n{table(of_batches, batches)}"


UNTIMED: dict[str, Experiment] = {"device-counts": counts}
TIMED: dict[str, Experiment] = {}
