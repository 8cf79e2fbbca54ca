"""`decompose_tensor`: which fit a tensor gets."""

import math
import warnings
from collections.abc import Callable
from functools import reduce
from time import perf_counter
from typing import Any

import torch
from torch import Tensor

from lrpca.api import solver_for
from lrpca.core.algebra.sampling import spread_indices
from lrpca.core.errors import complain
from lrpca.core.precision import full_precision
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.covariance.tally import Tally
from lrpca.network.covariance.tiles import Band
from lrpca.tensor.exact import recover
from lrpca.tensor.inputs import read_tensor
from lrpca.tensor.modes import lengthwise
from lrpca.tensor.predict import Predictor
from lrpca.tensor.ranks import has_cliff
from lrpca.tensor.result import TensorFit, TensorResult
from lrpca.tensor.tnn import solve_tnn

# Cells that show the size of the data; and the power of two from which it is rescaled.
_SAMPLED, _LARGEST_EXPONENT = 4096, 30


def decompose_tensor(
    Y: Any,
    *,
    method: str | AdaptiveNetwork = "lrpca",
    mask: Any = None,
    device: str | torch.device | None = None,
    progress: Callable[[], object] | None = None,
) -> TensorResult:
    """Split `Y` into a low-rank part and sparse outliers along all its axes. `Y` is never modified.

    Args:
        Y: An array of three or more axes: NumPy, torch, Dask, or an xarray `DataArray`. NaN marks
            a missing cell.
        method: "lrpca", a network of that kind from `load_pretrained`, or "tnn" for the tensor
            nuclear norm.
        mask: True where a cell is observed. It has the axes of `Y`, with the length 1 where it
            repeats; a `DataArray` is matched by its names.
        device: Where to compute. By default, where `Y` is.
        progress: Called after each tile, or each iteration of "tnn".
    """
    network = solver_for(method) if method == "lrpca" else method
    if not (method == "tnn" or isinstance(network, AdaptiveNetwork)):
        name = repr(method) if isinstance(method, str) else type(method).__name__
        raise ValueError(f"a tensor's method is lrpca, a network of that kind, or tnn; got {name}")
    step = progress or (lambda: None)
    started, (given, kind) = perf_counter(), read_tensor(Y, mask, device)
    with torch.no_grad(), full_precision():
        present = _present_slices(given)
        values = _without_slices(given, present)
        unit = _unit(values)
        values = values if unit == 1 else values / unit
        if isinstance(network, AdaptiveNetwork):
            fit = _learned(network, values, step)
        else:
            fit = solve_tnn(values, step)
        fit = fit if unit == 1 else fit.times(unit)
        return TensorResult(given, _with_slices(fit, present), kind, started)


def _learned(network: AdaptiveNetwork, values: Tensor, step: Callable[[], object]) -> TensorFit:
    """Predict each cell, unless the first tile hints at an exact rank, and one is then found."""
    predictor = Predictor(network.covariance, values)
    first, *others = predictor.tiles
    trial = predictor.predict(first)
    step()
    # Too many outliers hide a cliff from these layers, but not from those for exact recovery.
    hint = has_cliff(trial.expected) or _tally(values[first], trial).doubt()
    if hint and (fit := recover(network, values)):
        return fit
    band = Band(torch.empty_like(values), torch.empty_like(values))
    band.expected[first], band.scale[first] = trial
    for tile in others:
        band.expected[tile], band.scale[tile] = predictor.predict(tile)
        step()
    tally = _tally(values, band)
    if doubt := tally.doubt():
        complain(doubt, stacklevel=3)
    ranks = tuple(min(length, values.numel() // length) for length in values.shape)
    return TensorFit(*band, "converged", max(tally.noise(), predictor.hidden_noise), ranks)


def _tally(values: Tensor, band: Band) -> Tally:
    rows = [part.flatten(0, -2) for part in (values, *band)]
    return Tally.of_matrix(rows[0], Band(*rows[1:]))


def _unit(values: Tensor) -> float:
    """1, or a power of two if sums of squares would leave the range of float32."""
    cells = values.flatten()
    sizes = cells[spread_indices(len(cells), _SAMPLED).to(cells.device)].abs()
    exponent = math.frexp(sizes[sizes > 0].nanmedian().item())[1]
    return 2.0 ** (exponent - 1) if abs(exponent) > _LARGEST_EXPONENT else 1.0


def _present_slices(given: Tensor) -> list[Tensor]:
    """For each axis, the slices that have an observed cell."""
    observed, axes = given == given, range(given.ndim)
    present = [observed.any([other for other in axes if other != axis]) for axis in axes]
    empty = [f"{int((~p).sum())} along axis {a}" for a, p in enumerate(present) if not p.all()]
    if empty:
        message = f"some slices have no observed cell, and come back as NaN: {', '.join(empty)}"
        warnings.warn(message, UserWarning, stacklevel=3)
    return present


def _without_slices(given: Tensor, present: list[Tensor]) -> Tensor:
    """Without the empty slices, and without any axis of length 1."""
    for axis, keep in enumerate(present):
        given = given if keep.all() else given.index_select(axis, keep.nonzero()[:, 0])
    if (values := given.squeeze()).ndim < 2:
        raise ValueError("the observed cells lie in a single line; give more of the tensor")
    return values


def _with_slices(fit: TensorFit, present: list[Tensor]) -> TensorFit:
    """The inverse of `_without_slices`."""
    lengths, found = [int(keep.sum()) for keep in present], iter(fit.ranks)
    ranks = tuple(next(found) if length > 1 else min(1, *fit.ranks) for length in lengths)
    shape = [len(keep) for keep in present]

    def widened(part: Tensor) -> Tensor:
        if lengths == shape:
            return part.reshape(shape)
        sides = [lengthwise(keep, axis, len(shape)) for axis, keep in enumerate(present)]
        return part.new_full(shape, torch.nan).masked_scatter_(
            reduce(torch.logical_and, sides), part
        )

    expected, scale = map(widened, fit[:2])
    return fit._replace(expected=expected, scale=scale, ranks=ranks)
