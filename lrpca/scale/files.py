"""`decompose_file`: from a .npy on disk to .npy files on disk, a block of rows at a time."""

import os
from contextlib import ExitStack
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from lrpca.core.dense import DenseObservations
from lrpca.core.driver import Progress
from lrpca.core.result import Solution
from lrpca.io.results import result_folder
from lrpca.scale.driver import Method, fit_shard
from lrpca.scale.shard import Shard, count_observed
from lrpca.scale.source import map_array
from lrpca.scale.team import Team

_NAMES = ("low_rank.npy", "sparse.npy", "left.npy", "right.npy")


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
        method: "lrpca", or a network of its kind from `load_pretrained`.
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

    with ExitStack() as stack:
        summary: dict[str, Any] = {}

        def open_folder() -> Path:
            nonlocal summary
            stage, summary = stack.enter_context(result_folder(out, _NAMES, overwrite, path))
            return stage.resolve()

        def close_folder() -> dict[str, Any]:
            summary.update(
                status=fit.status,
                rank=fit.factors.cols.shape[1],
                n_iter=len(fit.history) - 1,
                backend=fit.backend,
                noise=fit.noise,
                shape=list(matrix.shape),
                processes=team.size,
                timings={"fit": fitted - started, "total": perf_counter() - started},
            )
            stack.close()
            return summary

        stage = team.led(open_folder)
        fit = fit_shard(shard, team, rank, method, tol, max_iter, progress)
        fitted = perf_counter()
        _write(stage, shard, team, fit, range(first, len(tall)), wide)
        return team.led(close_folder)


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


def _write(stage: Path, shard: Shard, team: Team, fit: Solution, onward: range, wide: bool) -> None:
    """`onward` runs from this process's first row to the end of the whole matrix."""
    low_rank, sparse, left, right = (stage / name for name in _NAMES)
    left, right = (right, left) if wide else (left, right)
    (n, rank), first = fit.factors.cols.shape, onward.start
    dtype = np.dtype(np.float64 if shard.dtype == torch.float64 else np.float32)

    def create() -> dict[Path, int]:
        shape = (n, onward.stop) if wide else (onward.stop, n)
        starts = {path: _create(path, shape, dtype, wide) for path in (low_rank, sparse)}
        starts[left] = _create(left, (onward.stop, rank), dtype, False)
        _put(right, _create(right, (n, rank), dtype, False), 0, fit.factors.cols)
        return starts

    def fill() -> None:
        _put(left, starts[left], first, fit.factors.rows)
        for rows in shard.blocks():
            values, at = shard.read(rows), first + rows.start
            _put(low_rank, starts[low_rank], at, fit.factors.rows[rows] @ fit.factors.cols.T)
            if not count_observed(values).any():
                continue  # The file holds zeros already.
            _put(sparse, starts[sparse], at, fit.of(DenseObservations(values), rows).sparse())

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
