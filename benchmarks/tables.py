"""Spikes planted in real tables: how close the repaired cells come to the originals."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import lrpca
from benchmarks.real import finetuned
from benchmarks.report import Experiment, Setup, data_folder, table
from lrpca.solvers import PCP

Repair = Callable[[np.ndarray], np.ndarray]


def read_tables(folder: Path) -> dict[str, np.ndarray]:
    """The numbers of both tables, with NaN where missing, and without wholly empty rows."""
    air = pd.read_csv(folder / "AirQualityUCI.csv", sep=";", decimal=",").iloc[:, 2:15]
    frames = {
        "parking": pd.read_csv(folder / "parking.csv").select_dtypes("number"),
        "air quality": air.replace(-200, np.nan),
    }
    return {name: frame.dropna(how="all").to_numpy(float) for name, frame in frames.items()}


def repair_error(
    values: np.ndarray, repair: Repair, seed: int, sizes: tuple[float, float] = (3, 6)
) -> float:
    """The rms error, in column deviations, at the 3% of cells that got a spike of such a size."""
    rng, deviations = np.random.default_rng(seed), np.nanstd(values, axis=0)
    planted = (rng.random(values.shape) < 0.03) & ~np.isnan(values)
    spikes = rng.choice([-1, 1], values.shape) * rng.uniform(*sizes, values.shape) * deviations
    errors = (repair(values + planted * spikes) - values) / deviations
    return float(np.sqrt(np.mean(errors[planted] ** 2)))


def by(method: Any) -> Repair:
    return lambda Y: lrpca.decompose(Y, method=method).low_rank


def standardised(repair: Repair) -> Repair:
    def on_standardised(Y: np.ndarray) -> np.ndarray:
        centre = np.nanmedian(Y, axis=0)
        spread = np.nanmedian(np.abs(Y - centre), axis=0)
        return repair((Y - centre) / spread) * spread + centre

    return on_standardised


def repairs(setup: Setup) -> str:
    """The default network against convex PCP, which also gets standardised columns."""
    careful = by(PCP(growth=1.1))
    methods = {
        "`lrpca`": by("lrpca"),
        "`pcp`": careful,
        "`pcp`, columns standardised": standardised(careful),
    }
    rows = []
    for name, values in read_tables(data_folder("tables")).items():
        part, seeds = values[: setup.pick(None, 300)], setup.seeds(3)
        errors = ([repair_error(part, repair, s) for s in seeds] for repair in methods.values())
        rows.append([name, *(float(np.mean(cell)) for cell in errors)])
    return table(["table", *methods], rows)


def finetuning(setup: Setup) -> str:
    """Fine-tune on the first three quarters of a table, and repair the last quarter."""
    rows = []
    for name, values in read_tables(data_folder("tables")).items():
        first, last = np.split(values, [len(values) * 3 // 4])
        last = last[:, ~np.isnan(last).all(axis=0)]
        for sizes in setup.pick([(3, 6), (1, 3)], [(3, 6)]):
            options = [f"data.sizes={list(sizes)}", *setup.pick([], ["tail.steps=2"])]
            tuned = finetuned(first, *options)
            errors = (
                float(np.mean([repair_error(last, by(method), s, sizes) for s in setup.seeds(10)]))
                for method in ("lrpca", tuned)
            )
            rows.append([name, f"{sizes[0]} to {sizes[1]}", *errors])
    return table(["table", "spikes, in deviations", "`default`", "fine-tuned"], rows)


UNTIMED: dict[str, Experiment] = {"tables-repair": repairs, "tables-finetune": finetuning}
TIMED: dict[str, Experiment] = {}
