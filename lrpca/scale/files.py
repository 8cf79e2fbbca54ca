"""`decompose_file`: from a .npy on disk to .npy files on disk, a block of rows at a time."""

import os
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from lrpca.core.data.dense import DenseObservations
from lrpca.core.driver.loop import Progress
from lrpca.core.fit import Solution
from lrpca.core.precision import full_precision
from lrpca.core.prediction import PredictedFit
from lrpca.io.arrays.npy import read_npy
from lrpca.io.document import Selection
from lrpca.io.results import result_folder
from lrpca.scale.driver import Method, fit_shard
from lrpca.scale.predicted import ShardPredictor, identity, own_factor
from lrpca.scale.shard import Shard, count_observed
from lrpca.scale.team import Team

_NAMES = ("low_rank.npy", "sparse.npy", "left.npy", "right.npy")
# An identity for a right factor is written so many rows at a time, and never held whole.
_IDENTITY_ROWS = 256


class _Written(NamedTuple):
    rows: slice
    left: Tensor
    low_rank: Tensor
    sparse: Tensor | None
    """None for zeros, which the file holds already."""


def decompose_file(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str],
    rank: int | None = None,
    *,
    method: Method = "lrpca",
    tol: float | None = None,
    max_iter: int | None = None,
    device: str | torch.device | None = None,
    progress: Progress | None = None,
    overwrite: bool = False,
    group: "dist.ProcessGroup | None" = None,
) -> dict[str, Any]:
    """Split the matrix in a .npy file of any size. Returns what it writes to `summary.json`.

    Args:
        path: The file. It is mapped into memory, and never loaded whole or modified.
        out: The folder for `low_rank.npy`, `sparse.npy`, `left.npy` and `right.npy`.
        method: "lrpca", or a checkpoint of that architecture from `load_pretrained`.
        overwrite: Whether to replace earlier results in `out`.
        group: Processes that share the work. All must call this, and see the same two paths.

    The other arguments are those of `decompose`.
    """
    team, path, started = Team(group), Path(path), perf_counter()
    matrix = team.own(lambda: _open(path, team.size))
    # The short side's factor is the one that every process holds and every layer sends.
    wide = matrix.shape[0] < matrix.shape[1]
    tall = matrix.T if wide else matrix
    first, end = (len(tall) * k // team.size for k in (team.index, team.index + 1))
    shard = team.own(lambda: Shard(tall[first:end], None, device))

    with full_precision(), ExitStack() as stack:
        summary: dict[str, Any] = {}

        def open_folder() -> Path:
            nonlocal summary
            stage, summary = stack.enter_context(result_folder(out, _NAMES, overwrite, path))
            return stage.resolve()

        def close_folder() -> dict[str, Any]:
            summary.update(
                status=status,
                rank=last.rank,
                n_iter=last.iteration,
                backend=backend,
                noise=last.noise,
                shape=list(matrix.shape),
                processes=team.size,
                timings={"fit": fitted - started, "total": perf_counter() - started},
            )
            stack.close()
            return summary

        stage = team.led(open_folder)
        fit = fit_shard(shard, team, rank, method, tol, max_iter, progress)
        fitted = perf_counter()
        onward = range(first, len(tall))
        if isinstance(fit, ShardPredictor):
            _write(stage, shard, team, _predicted(fit), _right(fit), onward, wide)
            status, backend, last = "converged", "torch", fit.finish(progress)
        else:
            _write(stage, shard, team, _factored(fit, shard), [fit.factors.cols], onward, wide)
            status, backend, last = fit.status, fit.backend, fit.history[-1]
        return team.led(close_folder)


def map_array(path: Path) -> np.ndarray:
    """The array in a .npy file, mapped and unread."""
    return np.asarray(read_npy(path, Selection()).values)


def _open(path: Path, processes: int) -> np.ndarray:
    matrix = map_array(path)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(f"{path} must hold one matrix that is not empty; got shape {matrix.shape}")
    if matrix.dtype.kind not in "biuf":
        raise TypeError(
            f"only real numbers can be taken in blocks, and {path} holds {matrix.dtype}"
        )
    if max(matrix.shape) < processes:
        raise ValueError(f"a matrix of shape {matrix.shape} is too small for {processes} processes")
    return matrix


def _factored(fit: Solution, shard: Shard) -> Iterator[_Written]:
    def block(rows: slice) -> _Written:
        values, left = shard.read(rows), fit.factors.rows[rows]
        seen = count_observed(values).any()
        sparse = fit.of(DenseObservations(values), rows).sparse() if seen else None
        return _Written(rows, left, left @ fit.factors.cols.T, sparse)

    return map(block, shard.blocks())


def _predicted(predictor: ShardPredictor) -> Iterator[_Written]:
    for rows, values, found in predictor.blocks():
        left = (
            found.factors.rows if found.factors else own_factor(found.expected, predictor.columns)
        )
        yield _Written(rows, left, found.expected, PredictedFit(values, found, (), 0.0).sparse())


def _right(predictor: ShardPredictor) -> Iterable[Tensor]:
    if predictor.right is not None:
        return [predictor.right]
    rows = torch.arange(predictor.rank, device=predictor.shard.device).split(_IDENTITY_ROWS)
    return (identity(predictor.columns, part, predictor.shard.dtype) for part in rows)


@torch.no_grad()
def _write(
    stage: Path,
    shard: Shard,
    team: Team,
    blocks: Iterator[_Written],
    factor: Iterable[Tensor],
    onward: range,
    wide: bool,
) -> None:
    """`factor` is the short side's, in blocks of rows.

    `onward` runs from this process's first row to the end of the whole matrix.
    """
    low_rank, sparse, left, right = (stage / name for name in _NAMES)
    left, right = (right, left) if wide else (left, right)
    n, factor = shard.shape[1], iter(factor)
    first = next(factor)
    rank = first.shape[1]
    dtype = np.dtype(np.float64 if shard.dtype == torch.float64 else np.float32)

    def create() -> dict[Path, int]:
        shape = (n, onward.stop) if wide else (onward.stop, n)
        starts = {path: _create(path, shape, dtype, wide) for path in (low_rank, sparse)}
        starts[left] = _create(left, (onward.stop, rank), dtype, False)
        start = _create(right, (n, rank), dtype, False)
        for index, part in enumerate(chain([first], factor)):
            _put(right, start, index * len(first), part)
        return starts

    def fill() -> None:
        for rows, *parts in blocks:
            for path, part in zip((left, low_rank, sparse), parts, strict=True):
                if isinstance(part, Tensor):
                    _put(path, starts[path], onward.start + rows.start, part)
            del parts, part  # Or they would be held while the next block is built.

    starts = team.led(create)
    team.each(fill)


def _create(path: Path, shape: tuple[int, int], dtype: np.dtype, by_columns: bool) -> int:
    """A .npy file of zeros. Returns the position of its first entry."""
    header = {"descr": dtype.str, "fortran_order": by_columns, "shape": shape}
    with path.open("xb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        file.truncate(file.tell() + shape[0] * shape[1] * dtype.itemsize)
        return file.tell()


def _put(path: Path, start: int, first: int, rows: Tensor) -> None:
    # Through a memory map, a full disk would be a crash and not an error.
    with path.open("r+b") as file:
        file.seek(start + first * rows.shape[1] * rows.element_size())
        file.write(rows.contiguous().cpu().numpy().reshape(-1).data)
