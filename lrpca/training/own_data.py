"""Problems made from a user's own matrices, for which no truth is known.

Outliers are planted and entries are hidden. The values that stood there are then the truth.
"""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from lrpca.api import decompose
from lrpca.core.errors import hushed
from lrpca.core.prediction import PredictedFit
from lrpca.core.result import Result, fit_of
from lrpca.io.document import Selection
from lrpca.io.formats import FORMATS, read_document
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.covariance.tiles import WHOLE
from lrpca.network.unfolded import UnfoldedNetwork
from lrpca.training.keys import check_keys
from lrpca.training.planted import PlantedProblem
from lrpca.training.problem import HELD_OUT_PROBLEMS, Learner, Problem, ProblemSource


class OwnMatrices(ProblemSource):
    """configs/data/own.yaml explains each argument."""

    def __init__(
        self,
        path: str,
        rank: int | None,
        planted: float,
        sizes: tuple[float, float],
        hidden: float,
        entries: int,
        hold_out: float,
        read: Mapping[str, Any] | None = None,
    ) -> None:
        for name, share in (("planted", planted), ("hidden", hidden), ("hold_out", hold_out)):
            if not 0 <= share <= 0.5:
                raise ValueError(f"data.{name} is a share from 0 to 0.5, got {share!r}")
        if planted + hidden == 0:
            raise ValueError("there is nothing to learn from; raise data.planted or data.hidden")
        self.rank, self.planted, self.sizes = rank, planted, sizes
        self.hidden, self.entries = hidden, entries
        matrices = _read_all(Path(str(path)), _selection(read or {}))
        parts = [_split(matrix, hold_out) for matrix in matrices]
        self.training = [first for first, _ in parts]
        self.testing = [last for _, last in parts if last.size]

    def learner(self, network: UnfoldedNetwork[Any]) -> Learner:
        """The covariance layers, if that is where the default network sends these matrices.

        They learn to flag faults, so those that the data has already become gaps: left in, they
        would be taught as good cells.
        """
        if not isinstance(network, AdaptiveNetwork):
            return network

        def solved(matrix: Any) -> Result:
            with hushed(), warnings.catch_warnings(action="ignore"):  # Of empty lines.
                return decompose(
                    matrix, self.rank and min(self.rank, *matrix.shape), method=network
                )

        if not isinstance(fit_of(solved(self.draw(np.random.default_rng(0)).Y)), PredictedFit):
            return network
        self.training, self.testing = (
            [np.where(solved(matrix).outliers, np.nan, matrix) for matrix in part]
            for part in (self.training, self.testing)
        )
        return network.covariance

    def draw(self, rng: np.random.Generator) -> Problem:
        return self._corrupt(self.training[rng.integers(len(self.training))], rng)

    def held_out(self, rng: np.random.Generator) -> Iterator[Problem]:
        count = HELD_OUT_PROBLEMS if self.testing else 0
        return (self._corrupt(self.testing[k % len(self.testing)], rng) for k in range(count))

    def _corrupt(self, matrix: np.ndarray, rng: np.random.Generator) -> Problem:
        values = _cropped(matrix, self.entries, rng)
        deviations = np.nanstd(values, axis=0)
        deviations[deviations == 0] = deviations.max() or 1.0
        chance = np.where(np.isnan(values), 1.0, rng.random(values.shape))
        planted = chance < self.planted
        hidden = ~planted & (chance < self.planted + self.hidden)
        # Hiding must not empty a line.
        left = ~np.isnan(values) & ~hidden
        hidden &= left.any(axis=0) & left.any(axis=1, keepdims=True)
        spikes = rng.choice([-1, 1], values.shape) * rng.uniform(*self.sizes, values.shape)
        corrupted = np.where(hidden, np.nan, values + planted * spikes * deviations)
        # A matrix this large is solved by placing its rows, so that must learn too.
        further = len(values) // 3 if matrix.size > WHOLE else 0
        return PlantedProblem.of(values, corrupted, self.rank, further)


def _selection(options: Mapping[str, Any]) -> Selection:
    """Hydra reads -200 as a number and [a,b] as a list, where the command line has text."""
    check_keys({"data": {"read": options}}, "data.read", Selection)

    def words(name: str) -> list[str]:
        value = options.get(name)
        several = isinstance(value, Iterable) and not isinstance(value, str)
        return [] if value is None else [str(item) for item in (value if several else [value])]

    names = ("variable", "sheet", "columns", "decimal", "encoding")
    texts: dict[str, Any] = {name: ",".join(words(name)) or None for name in names}
    header = options.get("header")
    header = None if header is None else header in (True, "yes")
    return Selection(missing=words("missing"), header=header, **texts)


def _read_all(path: Path, selection: Selection) -> list[np.ndarray]:
    files = sorted(path.iterdir()) if path.is_dir() else [path]
    files = [file for file in files if file.suffix.lower() in FORMATS]
    if not path.exists():
        raise FileNotFoundError(f"data.path={path} does not exist; check the path")
    if not files:
        raise ValueError(f"data.path={path} must be, or hold, a file of type {', '.join(FORMATS)}")
    matrices = [np.asarray(read_document(file, selection).values) for file in files]
    for file, matrix in zip(files, matrices, strict=True):
        if matrix.ndim != 2 or matrix.dtype.kind not in "biuf" or min(matrix.shape) < 3:
            raise ValueError(f"{file} must hold a matrix of real numbers, at least 3 × 3")
    return matrices


def _split(matrix: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Keep the end of the longer side apart: in a time series, neighbours would leak."""
    axis = int(np.argmax(matrix.shape))
    first, last = np.split(matrix, [round(matrix.shape[axis] * (1 - share))], axis)
    return first, last


def _cropped(matrix: np.ndarray, entries: int, rng: np.random.Generator) -> np.ndarray:
    """About `entries` in all, with no empty line. The longer side keeps its order, in a stretch."""
    along = int(len(matrix) < matrix.shape[1])
    short = min(*matrix.shape, math.isqrt(entries))
    length = min(entries // short, matrix.shape[along])
    stretch = rng.integers(matrix.shape[along] - length + 1) + np.arange(length)
    across = np.sort(rng.permutation(matrix.shape[1 - along])[:short])
    picks = (across, stretch) if along else (stretch, across)
    values = matrix[np.ix_(*picks)].astype(np.float64)
    present = ~np.isnan(values)
    if not present.any():
        raise ValueError("a stretch of the data has no observed entry; lower data.hold_out")
    return values[np.ix_(present.any(axis=1), present.any(axis=0))]
