"""What a decomposition returns."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from lrpca.core.inputs import as_tensor
from lrpca.core.kinds import Kind, SparseKind
from lrpca.core.memory import require_memory
from lrpca.core.observations import Observations
from lrpca.core.scores import OUTLIER_SCORE, score_entries
from lrpca.kernels import Pair
from lrpca.kernels.reference import product_at

Status = Literal["exact", "converged", "max_iter", "diverged"]
_BEST_FIRST: tuple[Status, ...] = ("exact", "converged", "max_iter", "diverged")
_MOST_FILLED_IN = 1 << 30
_POSITIONS_AT_ONCE = 1 << 18


class Record(NamedTuple):
    """One estimate on the way. Iteration 0 is the initialisation."""

    iteration: int
    rank: int
    change: float
    """‖X − previous X‖ / ‖X‖."""
    noise: float
    """The deviation of the clean entries' residuals, in the input's units."""
    seconds: float


@dataclass(frozen=True)
class Solution:
    """What a run found, in the input's units."""

    factors: Pair
    status: Status
    noise: float
    resolution: Pair
    """A residual of `resolution.rows[i] * resolution.cols[j]` is within the tolerance."""
    history: tuple[Record, ...]
    backend: str

    def of(self, data: Observations, rows: slice = slice(None)) -> "Fit":
        """Joined with the data, or with these rows of it."""
        factors, resolution = (Pair(x.rows[rows], x.cols) for x in (self.factors, self.resolution))
        return Fit(data=data, **vars(replace(self, factors=factors, resolution=resolution)))


@dataclass(frozen=True)
class Fit(Solution):
    """The decomposition of one matrix."""

    data: Observations

    def low_rank(self) -> Tensor:
        return self.factors.rows @ self.factors.cols.T

    @cached_property
    def scores(self) -> Tensor:
        return score_entries(self.data, self.factors, self.resolution, self.status == "exact")

    def outliers(self) -> Tensor:
        return self.scores > OUTLIER_SCORE

    def sparse(self) -> Tensor:
        return self.data.stored_residual(self.factors).where(self.outliers(), 0.0)


class Result:
    """Y = `low_rank` + `sparse` + noise, in the input's units and kind of array.

    The m × n arrays are built on first use, from the factors and the input as it is then.
    For a batch they have its leading dimension, the scalars describe its worst matrix, and
    `result[k]` is the result for matrix k alone.

    For a sparse input, `sparse` and `outliers` are sparse matrices that store the outliers, and
    `scores` is one that stores every observed entry. `low_rank` is dense; `at` spares building it.
    """

    def __init__(self, fits: list[Fit], kind: Kind, batched: bool) -> None:
        self._fits, self._kind, self._batched = fits, kind, batched

    @cached_property
    def low_rank(self) -> Any:
        """`left @ right.T`. It fills in missing entries, and is NaN in wholly missing lines."""
        m, n = self._fits[0].data.shape
        if isinstance(self._kind, SparseKind) and m * n > _MOST_FILLED_IN:
            raise MemoryError(
                f"the whole {m} × {n} low-rank part is too large to build; "
                "use result.at(rows, cols), or result.left and result.right"
            )
        self._require_room(1)
        return self._kind.matrix(self._collect(Fit.low_rank))

    def at(self, rows: Any, cols: Any) -> Any:
        """`low_rank[rows, cols]` without building it: integer positions that broadcast together."""
        left, right = self._fits[0].factors
        rows = _read_positions("row", rows, len(left)).to(left.device)
        cols = _read_positions("column", cols, len(right)).to(left.device)
        try:
            rows, cols = torch.broadcast_tensors(rows, cols)
        except RuntimeError as error:
            shapes = f"{tuple(rows.shape)} and {tuple(cols.shape)}"
            raise ValueError(f"rows and cols must broadcast together, got {shapes}") from error

        def evaluate(fit: Fit) -> Tensor:
            parts = (side.reshape(-1).split(_POSITIONS_AT_ONCE) for side in (rows, cols))
            values = [product_at(fit.factors, i, j) for i, j in zip(*parts, strict=True)]
            return torch.cat(values).view(rows.shape)

        return self._kind.array(self._collect(evaluate))

    @cached_property
    def sparse(self) -> Any:
        """The whole residual at outliers; zero elsewhere and at missing entries."""
        self._require_room(3)
        return self._kind.entries(self._collect(lambda fit: fit.sparse()))

    @cached_property
    def outliers(self) -> Any:
        """True where the score is over 3.5."""
        self._require_room(2)
        return self._kind.entries(self._collect(Fit.outliers))

    @cached_property
    def scores(self) -> Any:
        """The size of each residual in units of the local noise; NaN at missing entries."""
        self._require_room(2)
        return self._kind.entries(self._collect(lambda fit: fit.scores), keep_zeros=True)

    @cached_property
    def left(self) -> Any:
        return self._factor(0)

    @cached_property
    def right(self) -> Any:
        return self._factor(1)

    @property
    def rank(self) -> int:
        return max(fit.factors.rows.shape[1] for fit in self._fits)

    @property
    def status(self) -> Status:
        """One of:

        - "exact": the clean entries are fitted to `tol`, and are enough to determine the factors.
        - "converged": the fit has settled at the noise level in `noise`.
        - "max_iter": the method ran out of iterations, or stopped moving short of a fit.
        - "diverged": the estimate stopped being finite.
        """
        return self._worst.status

    @property
    def n_iter(self) -> int:
        """The number of layers or iterations after the initialisation."""
        return max(len(fit.history) for fit in self._fits) - 1

    @property
    def noise(self) -> float:
        """The standard deviation of the clean entries about `low_rank`."""
        return max(fit.noise for fit in self._fits)

    @property
    def history(self) -> tuple[Record, ...]:
        return self._worst.history

    @property
    def backend(self) -> str:
        """What made the passes over the data: "numba", "triton" or "torch"."""
        return self._worst.backend

    def __getitem__(self, index: int) -> "Result":
        if not self._batched:
            raise TypeError("only the result of a batch can be indexed; use .low_rank and .sparse")
        return Result([self._fits[index]], self._kind, batched=False)

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status!r}, rank={self.rank}, n_iter={self.n_iter}, "
            f"noise={self.noise:.3g})"
        )

    @property
    def _worst(self) -> Fit:
        return max(self._fits, key=lambda fit: (_BEST_FIRST.index(fit.status), len(fit.history)))

    def _require_room(self, copies: int) -> None:
        if not isinstance(self._kind, SparseKind):
            left, right = self._fits[0].factors
            size = copies * len(self._fits) * len(left) * len(right) * left.itemsize
            remedy = "use result.at(rows, cols), or result.left and result.right"
            require_memory(size, left.device, "building this array", remedy)

    def _collect(self, build: Callable[[Fit], Tensor]) -> Tensor:
        # These are built late, and must not join the input's graph if the solve did not.
        with torch.set_grad_enabled(self._fits[0].factors.rows.requires_grad):
            parts = [build(fit) for fit in self._fits]
        return torch.stack(parts) if self._batched else parts[0]

    def _factor(self, side: int) -> Any:
        def widen(fit: Fit) -> Tensor:
            return pad(fit.factors[side], (0, self.rank - fit.factors[side].shape[1]))

        return self._kind.array(self._collect(widen))


def _read_positions(name: str, positions: Any, length: int) -> Tensor:
    index = as_tensor(positions)
    if index.numel() and (index.is_floating_point() or index.dtype == torch.bool):
        raise TypeError(f"{name} positions must be integers, got {index.dtype}")
    index = index.long()
    if len(outside := index[(index < -length) | (index >= length)]):
        raise IndexError(f"{name} {outside[0].item()} is out of range for {length} {name}s")
    return index % length
