"""One picture of a decomposed matrix: input, low-rank part, outliers, spectrum, convergence."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from lrpca.core.algebra.sampling import spread_indices
from lrpca.core.fit import Parts
from lrpca.core.residuals.scores import OUTLIER_SCORE

# A panel has about this many pixels a side, and room for this many names.
_MOST_LINES = 400
_MOST_NAMES = 30
_MISSING = "0.8"


def draw(fit: Parts, columns: Sequence[str] | None) -> Figure:
    """Named columns each get their own colour scale."""
    steps = [-(-length // _MOST_LINES) for length in fit.shape]
    # Not every so many lines: in hourly data that could show one hour of the day.
    shown = [spread_indices(length, _MOST_LINES).to(fit.like.device) for length in fit.shape]
    with torch.no_grad():
        places = (index.flatten() for index in torch.meshgrid(*shown, indexing="ij"))
        fitted = fit.at(*places).view(*map(len, shown)).numpy(force=True)
        given, scores, count = _shrunk(fit, shown, steps)
    figure = Figure(figsize=(13, 8), layout="constrained")
    halves = figure.add_gridspec(2, height_ratios=(2, 1))
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    maps = top.subplots(1, 3, sharey=True)
    spectrum, convergence = bottom.subplots(1, 2)
    figure.suptitle(f"{fit.shape[0]} × {fit.shape[1]}: {fit.status}, rank {fit.rank}")
    with warnings.catch_warnings(action="ignore"):  # Empty columns, and letters the font lacks.
        _draw_matrix(maps, given, fitted, scores, fit.shape, columns)
        maps[2].set_title(f"outliers: {count:,}")
        _draw_spectrum(spectrum, given, fitted, fit.rank, max(steps) > 1)
        _draw_convergence(convergence, fit)
    return figure


def _shrunk(
    fit: Parts, shown: list[Tensor], steps: list[int]
) -> tuple[np.ndarray, np.ndarray, int]:
    """The input on the lines shown; each block's worst score, so none is lost; their count."""
    given, scores = fit.given().numpy(force=True), fit.scores.numpy(force=True)
    lines, count = [x.numpy(force=True) for x in shown], int((scores > OUTLIER_SCORE).sum())
    if fit.positions is None:
        for axis, step in enumerate(steps):
            scores = np.fmax.reduceat(scores, np.arange(0, scores.shape[axis], step), axis)
        return given[np.ix_(*lines)], scores, count
    at = [x.numpy(force=True) for x in fit.positions]
    worst = np.full([-(-n // step) for n, step in zip(fit.shape, steps, strict=True)], np.nan)
    np.fmax.at(worst, (at[0] // steps[0], at[1] // steps[1]), scores)
    inside, values = (
        np.isin(at[0], lines[0]) & np.isin(at[1], lines[1]),
        np.full([*map(len, lines)], np.nan),
    )
    values[tuple(map(np.searchsorted, lines, (x[inside] for x in at)))] = given[inside]
    return values, worst, count


def draw_maps(
    maps: Any, given: np.ndarray, fitted: np.ndarray, scores: np.ndarray, unit: str, **frame: Any
) -> None:
    """On three axes: the input and the low-rank part on one scale, and the outliers' scores.

    A third axis of the arrays holds colours. `frame` is for `imshow`.
    """
    low, high = np.nanpercentile(fitted, (1, 99))
    if not high - low > 1e-4 * abs(high):
        low, high = np.nanmin(given), np.nanmax(given)
    coloured = given.ndim == 3
    colours, shared = (
        colormaps["viridis"].with_extremes(bad=_MISSING),
        Normalize(low, high, coloured),
    )
    for axes, title, part in ((maps[0], "input", given), (maps[1], "low-rank part", fitted)):
        shown = np.nan_to_num(shared(part).data, nan=float(_MISSING)) if coloured else part
        image = axes.imshow(shown, colours, shared, **frame)
        axes.set_title(title + " (grey is missing)" * bool(np.isnan(part).any()))
    if coloured:
        scores = np.nanmax(scores, 2)
    else:
        maps[1].figure.colorbar(image, ax=maps[1], label=unit, shrink=0.8)

    colours = colormaps["inferno_r"].with_extremes(bad=_MISSING, under="white")
    norm = LogNorm(OUTLIER_SCORE / 2, np.fmax(np.nanmax(scores), 4 * OUTLIER_SCORE))
    shown = np.where(scores <= OUTLIER_SCORE, 1.0, scores)
    image = maps[2].imshow(shown, colours, norm, interpolation_stage="rgba", **frame)
    maps[2].figure.colorbar(image, ax=maps[2], label="score", shrink=0.8)
    maps[2].set_title("outliers")
    for axes in maps:
        axes.locator_params(integer=True)


def _draw_matrix(
    maps: Any,
    given: np.ndarray,
    fitted: np.ndarray,
    scores: np.ndarray,
    shape: tuple[int, int],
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
    m, n = shape
    frame = {"aspect": "auto", "interpolation": "nearest", "extent": (-0.5, n - 0.5, m - 0.5, -0.5)}
    draw_maps(maps, given, fitted, scores, unit, **frame)
    maps[0].set_ylabel("row")
    for axes in maps:
        if columns is not None and n <= _MOST_NAMES:
            names = [name.encode(errors="replace").decode()[:18] for name in columns]
            axes.set_xticks(range(n), names, rotation=90, fontsize=7, parse_math=False)
        else:
            axes.set_xlabel("column")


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


def _draw_convergence(axes: Any, fit: Parts) -> None:
    iterations = [record.iteration for record in fit.history]
    axes.plot(iterations, [record.change for record in fit.history], ".-", label="change")
    axes.plot(iterations, [record.noise for record in fit.history], ".-", label="noise")
    _finish(axes, "convergence", "iteration")


def _finish(axes: Any, title: str, label: str) -> None:
    axes.set_yscale("log", nonpositive="mask")
    axes.set(title=title, xlabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.legend()
