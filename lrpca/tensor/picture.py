"""One picture of a decomposed tensor: a slice of each part, and where the outliers lie."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from torch import Tensor

from lrpca.core.picture import draw_maps
from lrpca.core.residuals.scores import OUTLIER_SCORE
from lrpca.tensor.modes import slice_sums

# A slice keeps square cells up to this ratio of its sides.
_SQUARE_ENOUGH = 3
# Three channels are shown as colours if both other axes are this long.
_SHORTEST_PICTURE = 32


def draw(
    given: Tensor, expected: Tensor, scores: Tensor, names: Sequence[str] | None, title: str
) -> Figure:
    """The slice shown spans the two longest axes, and is the one with the most outliers."""
    shape, outliers = given.shape, scores > OUTLIER_SCORE
    names = names or [f"axis {axis}" for axis in range(given.ndim)]
    shown = sorted(sorted(range(given.ndim), key=lambda axis: -shape[axis])[:2])
    # Among slices with as many outliers, one with more cells.
    merits = outliers.sum(shown) + 0.5 * (given == given).sum(shown) / given.numel()
    places = iter(map(int, torch.unravel_index(merits.argmax(), merits.shape)))
    index = [slice(None) if axis in shown else next(places) for axis in range(given.ndim)]
    colour = shape[2:] == (3,) and min(shape[:2]) >= _SHORTEST_PICTURE
    index[2:] = [slice(None)] if colour else index[2:]
    cells, fitted, sizes = (part[*index].numpy(force=True) for part in (given, expected, scores))
    where = [f"{a} = {i}" for a, i, n in zip(names, index, shape, strict=True) if _cut(i, n)]

    figure = Figure(figsize=(13, 7), layout="constrained")
    halves = figure.add_gridspec(2, height_ratios=(5, 2))
    top, bottom = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    title += f", {int(outliers.sum()):,} outliers"
    figure.suptitle(title + f"; shown at {', '.join(where)}" * bool(where), parse_math=False)
    with warnings.catch_warnings(action="ignore"):  # Slices with no cell.
        maps = top.subplots(1, 3, sharey=True)
        square = max(cells.shape[:2]) <= _SQUARE_ENOUGH * min(cells.shape[:2])
        draw_maps(maps, cells, fitted, sizes, "value", aspect="equal" if square else "auto")
        maps[0].set_ylabel(names[shown[0]], parse_math=False)
        for axes in maps:
            axes.set_xlabel(names[shown[1]], parse_math=False)
    long = [axis for axis, length in enumerate(shape) if length > 1]
    for axes, axis in zip(bottom.subplots(1, len(long), sharey=True), long, strict=True):
        shares = slice_sums(outliers, axis) / slice_sums(given == given, axis)
        axes.stairs(shares.flatten().numpy(force=True), np.arange(shape[axis] + 1) - 0.5, fill=True)
        axes.set_xlabel(names[axis], parse_math=False)
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
    bottom.axes[0].set(ylabel="outliers in each slice", ylim=(0, None))
    return figure


def _cut(place: int | slice, length: int) -> bool:
    return isinstance(place, int) and length > 1
