"""The Triton kernel against plain torch, on a CUDA device."""

import statistics
import time
from collections.abc import Callable
from functools import partial

import torch

import lrpca
from benchmarks.problems import uniform_outliers
from benchmarks.report import Experiment, Setup, table
from benchmarks.scoring import error
from lrpca import kernels
from lrpca.kernels import Influence, Matrix, Pair, reference


def gpu(setup: Setup) -> str:
    """One pass and whole solves on a CUDA device, if there is one."""
    if not torch.cuda.is_available():
        return "There is no CUDA device, so nothing was measured."
    device = torch.device("cuda")
    parts = (torch.cuda.get_device_name(), passes(setup, device), solves(setup, device))
    return "\n\n".join(parts)


def passes(setup: Setup, device: torch.device) -> str:
    full = [(57600, 960, 2), (10000, 10000, 5), (10000, 10000, 50)]
    rows = []
    for m, n, rank in setup.pick(full, [(300, 200, 2)]):
        for dtype in (torch.float32, torch.uint8):
            values = torch.randint(256, (m, n), device=device, dtype=dtype)
            ones = Pair(*(torch.ones(length, device=device) for length in (m, n)))
            factors = Pair(*(torch.randn(length, rank, device=device) for length in (m, n)))
            matrix, features = Matrix(values, None, ones), Pair(*(x[:, None] for x in ones))
            arguments = (matrix, factors, Influence(ones, 0.1, "smooth"), factors, features)
            works = [partial(sweep, *arguments) for sweep in (kernels.sweep, reference.sweep)]
            times = [_milliseconds(work, device) for work in (*works, values.sum)]
            rows.append([f"{m} × {n}", rank, dtype, kernels.backend_for(matrix), *times])
    header = ["one pass", "rank", "dtype", "backend", "ms", "plain torch, ms", "`Y.sum()`, ms"]
    return table(header, rows)


def solves(setup: Setup, device: torch.device) -> str:
    rows = []
    for size in setup.pick([1000, 3000, 10000], [200]):
        case = uniform_outliers(size, 5, 0.1, seed=0)
        solve = partial(lrpca.decompose, case.Y.to(device), case.rank)
        result = solve()
        missed = error(Pair(result.left.cpu(), result.right.cpu()), case.truth)
        rows.append([f"{size}²", result.backend, missed, _milliseconds(solve, device)])
    return table(["whole solve, rank 5", "backend", "error", "ms"], rows)


def _milliseconds(work: Callable[[], object], device: torch.device) -> float:
    """The median of five runs after the first, each waited for."""
    times = []
    for _ in range(6):
        started = time.perf_counter()
        work()
        torch.get_device_module(device).synchronize()
        times.append(1000 * (time.perf_counter() - started))
    return statistics.median(times[1:])


UNTIMED: dict[str, Experiment] = {}
TIMED: dict[str, Experiment] = {"gpu": gpu}
