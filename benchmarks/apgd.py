"""The synthetic cases in table 2 of the APGD paper: noisy completion with no rank given."""

import statistics
import time
from collections.abc import Iterator

import torch

import lrpca
from benchmarks.problems import Case, noisy_entries
from benchmarks.report import Experiment, Setup, scientific, table
from benchmarks.scoring import error, factors_of
from lrpca.core.algebra import factors as algebra
from lrpca.kernels.reference import product_at
from lrpca.solvers import APGD

# Shape, rank, share observed, and noise over the mean magnitude.
_SETTINGS = (
    ((1000, 500), 5, 0.3, 0.1),
    ((1000, 500), 5, 0.1, 0.02),
    ((5000, 1000), 10, 0.2, 0.1),
    ((5000, 1000), 10, 0.05, 0.02),
)


def errors(setup: Setup) -> str:
    """APGD table 2: squared errors, beside the limit that the noise sets."""
    rows = []
    for label, cases in _cases(setup):
        found = [_complete(case) for case in cases]
        ranks = ", ".join(map(str, sorted({result.rank for result in found})))
        rows.append([label, ranks, _mean_square(found, cases), scientific(_limit(cases[0]), 2)])
    return table(["case", "rank found", "`apgd`", "limit for least squares"], rows)


def seconds(setup: Setup) -> str:
    """APGD table 2: seconds for a whole run."""
    rows = []
    for label, cases in _cases(setup):
        _complete(cases[0], max_iter=1)
        started = time.perf_counter()
        n_iter = statistics.fmean(_complete(case).n_iter for case in cases)
        rows.append([label, (time.perf_counter() - started) / len(cases), n_iter])
    return table(["case", "seconds", "iterations"], rows)


def _cases(setup: Setup) -> Iterator[tuple[str, list[Case]]]:
    for shape, rank, observed, noise in setup.pick(_SETTINGS, _SETTINGS[:1]):
        label = f"{shape[0]} × {shape[1]}, rank {rank}, {observed:.0%} observed, noise {noise}"
        yield label, [noisy_entries(shape, rank, observed, noise, s) for s in setup.seeds()]


def _complete(case: Case, max_iter: int | None = None) -> lrpca.Result:
    return lrpca.decompose(case.Y, method=APGD(outliers=False), max_iter=max_iter)


def _limit(case: Case) -> float:
    """σ² d / (N − d) over the truth's mean square, for d unknowns and N entries."""
    listed = case.Y.tocoo()
    truth = product_at(case.truth, *map(torch.from_numpy, listed.coords))
    unknowns = case.rank * (sum(listed.shape) - case.rank)
    variance = (torch.from_numpy(listed.data) - truth).var().item()
    return variance * unknowns / (listed.nnz - unknowns) / algebra.rms(case.truth) ** 2


def _mean_square(results: list[lrpca.Result], cases: list[Case]) -> str:
    pairs = zip(results, cases, strict=True)
    return scientific(statistics.fmean(error(factors_of(r), c.truth) ** 2 for r, c in pairs), 2)


UNTIMED: dict[str, Experiment] = {"apgd-table2": errors}
TIMED: dict[str, Experiment] = {"apgd-seconds": seconds}
