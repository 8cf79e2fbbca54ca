"""The default network on real matrices: planted spikes and gaps, and labelled odd rows."""

import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.ensemble import IsolationForest
from sklearn.metrics import average_precision_score, roc_auc_score

import lrpca
from benchmarks.report import ROOT, Experiment, Setup, data_folder, table
from lrpca.network.covariance import CovarianceNetwork

# From a spoiled matrix: the estimate, the scores and the outliers.
Solve = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]


class Figures(NamedTuple):
    repair: float
    fill: float
    ranking: float
    found: float
    false: float


class Spoiled(NamedTuple):
    """5% of the cells have a spike of 2 to 6 column deviations, and 10% are hidden."""

    values: np.ndarray
    clean: np.ndarray
    spiked: np.ndarray
    hidden: np.ndarray
    untouched: np.ndarray

    @staticmethod
    def of(clean: np.ndarray, seed: int = 0) -> "Spoiled":
        rng, deviations = np.random.default_rng(seed), np.nanstd(clean, axis=0)
        chance = rng.random(clean.shape)
        # Among many zeros, a column that barely varies has no deviation to measure by.
        least = 0.05 * np.median(deviations) if (clean == 0).mean() > 0.3 else 0.0
        usable = ~np.isnan(clean) & (deviations > least)
        spiked, hidden = usable & (chance < 0.05), usable & (chance > 0.9)
        spikes = rng.uniform(2, 6, clean.shape) * rng.choice([-1, 1], clean.shape) * deviations
        values = np.where(hidden, np.nan, clean + spiked * spikes).astype(np.float32)
        return Spoiled(values, clean, spiked, hidden, usable & ~spiked & ~hidden)

    def figures(self, solve: Solve) -> Figures:
        estimate, scores, outliers = solve(self.values)
        deviations = np.broadcast_to(np.nanstd(self.clean, axis=0), self.clean.shape)
        repair, fill = (
            np.sqrt(np.mean(np.square((estimate - self.clean)[at] / deviations[at])))
            for at in (self.spiked, self.hidden)
        )
        judged = self.spiked | self.untouched
        ranking = average_precision_score(self.spiked[judged], scores[judged])
        shares = outliers[self.spiked].mean(), outliers[self.untouched].mean()
        return Figures(*map(float, (repair, fill, ranking, *shares)))


def matrices(setup: Setup) -> Iterator[tuple[str, np.ndarray]]:
    for file in sorted(data_folder("matrices").glob(setup.pick("*.npz", "cancer.npz"))):
        yield file.stem, np.load(file)["values"]


def by(method: Any) -> Solve:
    def solve(Y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        result = lrpca.decompose(Y, method=method)
        return result.low_rank, result.scores, result.outliers

    return solve


def by_pcp(Y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At its best: on standardised columns, stopped early, and ranking by the plain residual."""
    centre, deviations = np.nanmedian(Y, axis=0), np.nanstd(Y, axis=0) + 1e-9
    result = lrpca.decompose((Y - centre) / deviations, method="pcp", tol=1e-3, max_iter=60)
    return result.low_rank * deviations + centre, np.abs(result.residual), result.outliers


def _rounded(values: Any) -> list[str]:
    return [f"{value:.3f}" for value in values]


def cells(setup: Setup) -> str:
    """Repair, fill, ranking, found and false on real matrices, beside convex PCP."""
    names, ours, theirs = [], [], []
    for name, clean in matrices(setup):
        spoiled = Spoiled.of(clean)
        names.append(f"{name}, {clean.shape[0]} × {clean.shape[1]}")
        ours.append(spoiled.figures(by("lrpca")))
        theirs.append(spoiled.figures(by_pcp))
    pairs = [*zip(ours, theirs, strict=True), (np.mean(ours, 0), np.mean(theirs, 0))]
    rows = (
        [name, *(f"{a:.3f} ({b:.3f})" for a, b in zip(*pair, strict=True))]
        for name, pair in zip([*names, "mean"], pairs, strict=True)
    )
    return table(["matrix", *Figures._fields], rows)


def rows(setup: Setup) -> str:
    """ROC AUC of the estimator's row scores against labelled odd rows."""
    detectors = {
        "`RobustPCA`": lrpca.RobustPCA(),
        "isolation forest": IsolationForest(random_state=0),
    }
    files = sorted(data_folder("rows").glob(setup.pick("*.npz", "wbc.npz")))
    lines = []
    for name, detector in detectors.items():
        sets = (np.load(file) for file in files)
        areas = [
            roc_auc_score(s["odd"], -detector.fit(s["values"]).score_samples(s["values"]))
            for s in sets
        ]
        lines.append([name, *_rounded([*areas, np.mean(areas)])])
    return table(["", *(file.stem for file in files), "mean"], lines)


def finetuned(values: np.ndarray, *options: str) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "own.npy"), values)
        settings = [f"data.path={folder}/own.npy", f"output={folder}/run", "data.hold_out=0"]
        command = [sys.executable, ROOT / "train.py", "experiment=finetune", *settings, *options]
        subprocess.run(command, check=True, capture_output=True)
        return lrpca.load_pretrained(Path(folder, "run", "model.safetensors"))


def ablation(setup: Setup) -> str:
    """The covariance layers untrained, trained and fine-tuned, on the real matrices."""
    untrained = lrpca.load_pretrained()
    torch.manual_seed(0)
    untrained.covariance = CovarianceNetwork()
    found: dict[str, list[Figures]] = {"untrained": [], "trained": [], "fine-tuned": []}
    for _, clean in matrices(setup):
        spoiled = Spoiled.of(clean)
        # As a user would: on the data at hand, faults and all, and never on its truth.
        tuned = finetuned(spoiled.values, "data.sizes=[2,6]", *setup.pick([], ["tail.steps=2"]))
        for figures, method in zip(found.values(), (untrained, "lrpca", tuned), strict=True):
            figures.append(spoiled.figures(by(method)))
    lines = ([name, *_rounded(np.mean(figures, 0))] for name, figures in found.items())
    return table(["the covariance layers", *Figures._fields], lines)


UNTIMED: dict[str, Experiment] = {"real-cells": cells, "real-rows": rows, "real-ablation": ablation}
TIMED: dict[str, Experiment] = {}
