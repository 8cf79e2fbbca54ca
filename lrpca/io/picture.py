"""One picture of a decomposed matrix: input, low-rank part, outliers, spectrum, convergence."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from lrpca.core.result import Result
from lrpca.core.sampling import spread_indices
from lrpca.core.scores import OUTLIER_SCORE

_MOST_LINES = 400
_MOST_NAMES = 30
_MISSING = "0.8"


def write_picture(
    path: Path, values: np.ndarray, result: Result, columns: Sequence[str] | None
) -> None:
    """`values` is what `result` was made from. Named columns each get their own colour scale."""
    steps = [-(-length // _MOST_LINES) for length in values.shape]
    # Not every so many lines: in hourly data that could show one hour of the day.
    shown = np.ix_(*(spread_indices(length, _MOST_LINES).numpy() for length in values.shape))
    given, fitted = values[shown], result.low_rank[shown]
    figure = Figure(figsize=(13, 8), layout="constrained")
    halves = figure.add_gridspec(2, height_ratios=(2, 1))
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    maps = top.subplots(1, 3, sharey=True)
    spectrum, convergence = bottom.subplots(1, 2)
    figure.suptitle(f"{values.shape[0]} × {values.shape[1]}: {result.status}, rank {result.rank}")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Empty columns, and letters that the font lacks.
        _draw_maps(maps, given, fitted, _worst_in_blocks(result.scores, steps), values, columns)
        maps[2].set_title(f"outliers: {np.count_nonzero(result.outliers):,}")
        _draw_spectrum(spectrum, given, fitted, result.rank, max(steps) > 1)
        _draw_convergence(convergence, result)
        figure.savefig(path, dpi=100)


def _worst_in_blocks(scores: np.ndarray, steps: Sequence[int]) -> np.ndarray:
    """So that no outlier is lost in shrinking the picture."""
    for axis, step in enumerate(steps):
        scores = np.fmax.reduceat(scores, np.arange(0, scores.shape[axis], step), axis)
    return scores


def _draw_maps(
    maps: Any,
    given: np.ndarray,
    fitted: np.ndarray,
    scores: np.ndarray,
    values: np.ndarray,
    columns: Sequence[str] | None,
) -> None:
    unit = "value"
    if np.iscomplexobj(given):
        given, fitted, unit = np.abs(given), np.abs(fitted), "magnitude"
    if columns is not None:
        centre, spread = np.nanmean(fitted, 0), np.nanstd(fitted, 0)
        spread = np.where(spread > 1e-6 * np.abs(centre), spread, np.abs(centre) + (centre == 0))
        given, fitted = (given - centre) / spread, (fitted - centre) / spread
        unit = "deviations from the column's mean"
    low, high = np.nanpercentile(fitted, (1, 99))
    if not high - low > 1e-4 * abs(high):
        low, high = np.nanmin(given), np.nanmax(given)
    m, n = values.shape
    frame = {"aspect": "auto", "interpolation": "nearest", "extent": (-0.5, n - 0.5, m - 0.5, -0.5)}
    colours, shared = colormaps["viridis"].with_extremes(bad=_MISSING), Normalize(low, high)
    for axes, title, matrix in ((maps[0], "input", given), (maps[1], "low-rank part", fitted)):
        image = axes.imshow(matrix, cmap=colours, norm=shared, **frame)
        axes.set_title(title + " (grey is missing)" * bool(np.isnan(matrix).any()))
    maps[1].figure.colorbar(image, ax=maps[1], label=unit)

    colours = colormaps["inferno_r"].with_extremes(bad=_MISSING, under="white")
    norm = LogNorm(OUTLIER_SCORE / 2, max(np.nanmax(scores), 4 * OUTLIER_SCORE))
    shown = np.where(scores <= OUTLIER_SCORE, 1.0, scores)
    image = maps[2].imshow(shown, cmap=colours, norm=norm, **frame)
    maps[2].figure.colorbar(image, ax=maps[2], label="score")
    maps[0].set_ylabel("row")
    maps[0].yaxis.set_major_locator(MaxNLocator(integer=True))
    for axes in maps:
        if columns is not None and n <= _MOST_NAMES:
            names = [name.encode(errors="replace").decode()[:18] for name in columns]
            axes.set_xticks(range(n), names, rotation=90, fontsize=7, parse_math=False)
        else:
            axes.set_xlabel("column")
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))


def _draw_spectrum(
    axes: Any, given: np.ndarray, fitted: np.ndarray, rank: int, sampled: bool
) -> None:
    filled = np.where(np.isnan(given), fitted, given)
    for matrix, count, style, label in (
        (filled, max(3 * rank, 20), ".-", "input"),
        (fitted, rank, "o", "low-rank part"),
    ):
        sizes = np.linalg.svd(np.nan_to_num(matrix), compute_uv=False)[:count]
        sizes = sizes[sizes > 1e-9 * sizes.max(initial=0)]  # Rounding would flatten the rest.
        axes.plot(1 + np.arange(len(sizes)), sizes, style, fillstyle="none", label=label)
    _finish(axes, "singular values" + " of the rows and columns shown" * sampled, "component")


def _draw_convergence(axes: Any, result: Result) -> None:
    iterations = [record.iteration for record in result.history]
    axes.plot(iterations, [record.change for record in result.history], ".-", label="change")
    axes.plot(iterations, [record.noise for record in result.history], ".-", label="noise")
    _finish(axes, "convergence", "iteration")


def _finish(axes: Any, title: str, label: str) -> None:
    axes.set_yscale("log", nonpositive="mask")
    axes.set(title=title, xlabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
