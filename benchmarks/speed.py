"""Speed, as ratios from one run. Every solve must end within 1e-4 of the truth.

Each contender, ours too, gets the loosest setting at which it does.
"""

import gc
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from timeit import timeit
from typing import Any

import numpy as np
import torch
from scipy.io import loadmat

import lrpca
from benchmarks import peers
from benchmarks.report import ROOT, Experiment, Setup, data_folder, table
from benchmarks.scoring import RECOVERED, error, factors_of
from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.kinds import Kind
from lrpca.core.fit import Fit
from lrpca.core.result import fit_of
from lrpca.kernels import Influence, Pair
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.training.mixture import Recipe, make_problem
from lrpca.training.plan import Loss, Stage
from lrpca.training.problem import Problem
from lrpca.training.steps import step_losses
from lrpca.training.synthetic import synthetic_problem

_TOLERANCES = (1e-4, 3e-5, 1e-5, 1e-6, 1e-7)
_HEIGHTS = (64, 128, 256, 512)
_SECONDS = 2.0
_CLASSICAL = ("ircur", "accaltproj", "nleq", "manifold")


def _least_time(work: Callable[[], object], first: float | None = None) -> float:
    """The best of as many runs as fit in two seconds."""
    times = [] if first is None else [first]
    while sum(times) < _SECONDS:
        times.append(timeit(work, number=1, setup=gc.enable))
    return min(times)


def _least_times(*works: Callable[[], object]) -> list[float]:
    """Likewise, taking turns, so that a slow spell of the machine falls on all alike."""
    rounds: list[list[float]] = []
    while sum(map(sum, rounds)) < _SECONDS * len(works):
        rounds.append([timeit(work, number=1, setup=gc.enable) for work in works])
    return [min(times) for times in zip(*rounds, strict=True)]


def _time_to_recover(run: Callable[[Any], Any], settings: Iterable[Any], truth: Pair) -> float:
    for setting in settings:
        started = time.perf_counter()
        answer = run(setting)
        first = time.perf_counter() - started
        if isinstance(answer, lrpca.Result):
            wrong, first = error(factors_of(answer), truth), None  # type: ignore[assignment]
        else:
            whole = truth.rows @ truth.cols.T
            wrong = ((torch.as_tensor(answer()) - whole).norm() / whole.norm()).item()
        if wrong < RECOVERED:
            return _least_time(partial(run, setting), first)
    return float("nan")


def _ours(problem: Problem, method: str = "lrpca") -> float:
    def run(tol: float) -> lrpca.Result:
        return lrpca.decompose(problem.Y, problem.rank, method=method, tol=tol)

    return _time_to_recover(run, _TOLERANCES, problem.truth)


def _ratios(rows: Iterable[tuple[str, float, float]]) -> str:
    cells = (
        [name, 1e3 * theirs, 1e3 * ours, f"{theirs / ours:.1f}×"] for name, theirs, ours in rows
    )
    return table(["against", "theirs, ms", "ours, ms", "ratio"], cells)


def against_peers(setup: Setup) -> str:
    """A whole solve against the paper's algorithm in eager torch, and against PyPI's packages."""
    folder = data_folder("synthetic")
    large = synthetic_problem(setup.pick(3000, 1000))
    eager = partial(peers.eager_paper, large.Y, 5, loadmat(folder / "lrpcanet_alpha0.1.mat"))
    theirs = _time_to_recover(eager, range(4, 17), large.truth)
    rows = [(f"the paper's algorithm, {len(large.Y)}²", theirs, _ours(large))]
    content = loadmat(folder / "n1000_r5_alpha0.1.mat")
    Y, *truth = (torch.from_numpy(content[key]) for key in ("Y_star", "U_star", "V_star"))
    ours = _ours(Problem(Y, Pair(*truth), 5))
    for peer in setup.pick((peers.rpca, peers.pyrpca, peers.skpcp), (peers.rpca,)):
        theirs = _time_to_recover(partial(peer, Y, 5), _TOLERANCES, Pair(*truth))
        rows.append((f"`{peer.__name__}`, 1000²", theirs, ours))
    return _ratios(rows)


def against_classical(setup: Setup) -> str:
    """A whole solve against our own quickest classical solvers, by size."""
    rows, before = [], float("nan")
    for size in setup.pick((1000, 3162, 10000), (300,)):
        problem = synthetic_problem(size)
        ours, *theirs = (_ours(problem, method) for method in ("lrpca", *_CLASSICAL))
        best = min(seconds for seconds in theirs if seconds == seconds)
        growth, before = f"{ours / before:.1f}×" if rows else "", ours
        rows.append(
            [f"{size}²", *(1e3 * s for s in (ours, *theirs)), f"{best / ours:.1f}×", growth]
        )
    names = (f"`{name}`, ms" for name in ("lrpca", *_CLASSICAL))
    return table(["size", *names, "best rival over ours", "ours over the row above"], rows)


def _layers(problem: Problem) -> list[Callable[[], object]]:
    """The first layer of the paper's network, and of the default one."""
    data, layers = DenseObservations(problem.Y), []
    for network in map(lrpca.load_pretrained, ("paper-10", "default")):
        layers.append(partial(network.step, data, network.init(data, problem.rank)))
    return layers


@torch.inference_mode()
def one_layer(setup: Setup) -> str:
    """A layer against the paper's formulas in eager torch, and against one read of the data."""
    square = synthetic_problem(setup.pick(3000, 300))
    tall = synthetic_problem(setup.pick((57600, 960), (600, 60)), 2)
    formulas = partial(peers.eager_layer, square.Y, square.truth, 1e-4, 0.5)
    eager, *on_square = _least_times(formulas, *_layers(square))
    read, *on_tall = _least_times(tall.Y.sum, *_layers(tall))
    rows = [
        [name, 1e3 * first, f"{eager / first:.1f}×", 1e3 * second, f"{second / read:.1f}×"]
        for name, first, second in zip(
            ("`lrpca-paper`", "`lrpca`"), on_square, on_tall, strict=True
        )
    ]
    header = ["a layer of", "3000², rank 5, ms", f"eager torch ({1e3 * eager:.0f} ms) over it"]
    header += ["57600 × 960, rank 2, ms", f"over `Y.sum()` ({1e3 * read:.0f} ms)"]
    return table(header, rows)


def high_ranks(setup: Setup) -> str:
    """The fused pass against BLAS on tiles of rows, at the best of several heights."""
    rows = []
    for rank in setup.pick((20, 50, 100), (20,)):
        problem = synthetic_problem(setup.pick(3000, 300), rank)
        data, factors = DenseObservations(problem.Y, unit=1.0), problem.truth
        ours = partial(data.sweep, factors, Influence(data.filled(1e-3)), factors, data.nothing)
        tiled = partial(peers.tiled_pass, problem.Y, factors, 1e-3)
        fused, *theirs = _least_times(
            ours, *(partial(tiled, h) for h in setup.pick(_HEIGHTS, (64,)))
        )
        rows.append((f"tiled BLAS, rank {rank}", min(theirs), fused))
    return _ratios(rows)


def _arrays(result: lrpca.Result) -> object:
    return result.low_rank, result.sparse, result.outliers


def whole_outputs(setup: Setup) -> str:
    """Building `low_rank`, `sparse` and `outliers`; and from the input to those, against PCA."""
    shape, rows = (setup.pick(3000, 300),) * 2, []
    for noise, rank in ((0.0, 5), (0.1, None)):
        Y = make_problem(Recipe(shape, size=5, noise=noise), 0).Y
        solved = lrpca.decompose(Y, rank)
        built, by_numpy, by_torch, whole, pca = _least_times(
            lambda solved=solved: _arrays(_unbuilt(solved)),  # type: ignore[misc]
            lambda: [np.ones(shape, dtype) for dtype in (np.float32, np.float32, bool)],
            lambda: [torch.ones(shape, dtype=dtype) for dtype in (None, None, torch.bool)],
            lambda Y=Y, rank=rank: _arrays(lrpca.decompose(Y, rank)),  # type: ignore[misc]
            partial(torch.svd_lowrank, Y, q=10),
        )
        ratios = (f"{x:.2f}×" for x in (built / by_numpy, built / by_torch, whole / pca))
        rows.append([f"noise {noise:g}, `rank={rank}`", 1e3 * built, 1e3 * whole, *ratios])
    header = [f"{shape[0]}², rank 5", "building, ms", "solving and building, ms"]
    header += ["building over `numpy.ones`", "over `torch.ones`", "both over `torch.svd_lowrank`"]
    return table(header, rows)


def _unbuilt(result: lrpca.Result) -> lrpca.Result:
    """The same result, with nothing remembered of its arrays."""
    fit = fit_of(result)
    assert isinstance(fit, Fit)
    return lrpca.Result([replace(fit)], Kind(), batched=False)


def batches(setup: Setup) -> str:
    """256 matrices of 64 × 64, together and in a loop, against one matrix of as many entries."""
    across, rows = setup.pick(16, 3), []
    for true, noise, rank in ((5, 0.0, 5), (5, 0.0, None), (3, 0.1, None), (5, 0.1, None)):
        recipe = Recipe((64, 64), true, size=5, noise=noise)
        batch = torch.stack([make_problem(recipe, seed).Y for seed in range(across**2)])
        large = make_problem(replace(recipe, shape=(64 * across,) * 2), 0).Y
        solve = partial(_solve_each, rank=rank)
        solve([batch, large])
        together, loop, one = _least_times(*(partial(solve, x) for x in ([batch], batch, [large])))
        ratios = (f"{seconds / one:.1f}×" for seconds in (together, loop))
        name = f"rank {true}, noise {noise:g}, `rank={rank}`"
        rows.append([name, 1e3 * together, 1e3 * one, *ratios])
    header = [f"{across**2} of 64²", "together, ms", f"one of {64 * across}², ms"]
    header += ["together over that one", "a loop over that one"]
    return f"{table(header, rows)}\n\n{_training_steps(setup.pick(32, 8))}"


def _training_steps(count: int) -> str:
    problems = [synthetic_problem(64, 3, seed=seed, dtype=torch.float64) for seed in range(count)]
    network, rows = AdaptiveNetwork(), []
    for stage in (Stage(0, 4, 1), Stage(5, 8, 1)):
        ways = ([problems], [[problem] for problem in problems])
        for groups in ways:  # Each compiles kernels of its own.
            training_step(network, groups, stage)
        together, alone = _least_times(*(partial(training_step, network, x, stage) for x in ways))
        name = f"layers {stage.first} to {stage.last} learn"
        rows.append([name, 1e3 * together, 1e3 * alone, f"{alone / together:.1f}×"])
    header = [f"a step on {count} of 64², rank 3", "together, ms", "one at a time, ms", "ratio"]
    return table(header, rows)


def training_step(network: AdaptiveNetwork, groups: list[list[Problem]], stage: Stage) -> float:
    """Forward and backward. Returns the loss."""
    losses = [step_losses(network, group, stage, Loss("log", "all", 1e-6))[0] for group in groups]
    (loss := torch.cat(losses).mean()).backward()
    return loss.item()


def _solve_each(inputs: Iterable[torch.Tensor], rank: int | None) -> object:
    return [_arrays(lrpca.decompose(Y, rank)) for Y in inputs]


_COLD = """
import time, torch
Y = torch.rand(1000, 5) @ torch.rand(5, 1000)
started = time.perf_counter()
import lrpca
lrpca.decompose(Y, 5)
print(time.perf_counter() - started)
"""
_MEMORY = """
import sys, torch, lrpca
def kilobytes(key):  # Not ru_maxrss, which a child inherits.
    return int(open("/proc/self/status").read().split(key + ":")[1].split()[0])
lrpca.decompose(torch.randn(500, 5) @ torch.randn(5, 500), 5)
n = int(sys.argv[1])
Y = torch.randn(n, 5) @ torch.randn(5, n)
for row in Y:
    row += (torch.rand(n) < 0.1) * torch.randn(n)
before = kilobytes("VmRSS")
assert lrpca.decompose(Y, 5).status == "exact"
print((kilobytes("VmHWM") - before) * 1024 / Y.nbytes)
"""


def costs(setup: Setup) -> str:
    """The first solve of a process, with and without compiled kernels on disk; extra memory."""

    def measure(program: str, *arguments: str, **environment: str) -> float:
        command = [sys.executable, "-c", program, *arguments]
        return float(subprocess.check_output(command, env=os.environ | environment))

    with tempfile.TemporaryDirectory() as cache:
        ever, later = (measure(_COLD, **setup.pick({"NUMBA_CACHE_DIR": cache}, {})) for _ in "12")
    size, usage = setup.pick(10000, 1000), [sys.executable, ROOT / "infer.py", "--help"]
    helping = _least_time(partial(subprocess.check_output, usage))
    rows = [
        ["the first solve ever, after `import torch`", f"{ever:.1f} s"],
        ["the first solve of a later process", f"{later:.1f} s"],
        ["`lrpca --help`", f"{helping:.2f} s"],
        [f"extra memory at {size}², over that of Y", f"{measure(_MEMORY, str(size)):.1%}"],
    ]
    return table(["cost", "measured"], rows)


UNTIMED: dict[str, Experiment] = {}
TIMED: dict[str, Experiment] = {
    "speed-peers": against_peers,
    "speed-classical": against_classical,
    "speed-layer": one_layer,
    "speed-ranks": high_ranks,
    "speed-outputs": whole_outputs,
    "speed-batches": batches,
    "speed-costs": costs,
}
