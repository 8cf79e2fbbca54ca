"""What a decomposition returns."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from lrpca.core.data.inputs import as_tensor
from lrpca.core.data.kinds import Kind, SparseKind
from lrpca.core.fit import Parts, Record, Status
from lrpca.core.memory import require_memory
from lrpca.core.precision import full_precision

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_BEST_FIRST: tuple[Status, ...] = ("exact", "converged", "max_iter", "diverged")
# A list of entries may stand for a matrix that no memory holds.
_MOST_FILLED_IN = 1 << 30
# Each position takes a row of both factors, so they go in parts.
_POSITIONS_AT_ONCE = 1 << 18


class Result:
    """Y = `low_rank` + `sparse` + noise, in the input's units and kind of array.

    The m × n arrays are built on first use, from the factors and the input as it is then.
    For a batch they have its leading dimension, the scalars describe its worst matrix, and
    `result[k]` is the result for matrix k alone.

    For a sparse input, `sparse` and `outliers` are sparse matrices that store the outliers, and
    `scores`, `residual` and `repaired` store every observed entry. `low_rank` is dense; `at` spares
    building it.

    For a series or a tensor, the arrays have the input's shape. `at`, `left`, `right` and `rank`
    are those of the matrix `Y.reshape(len(Y), -1)`, and `history` has only the final estimate.
    """

    def __init__(
        self, fits: Sequence[Parts], kind: Kind, batched: bool, places: Sequence[list[int]] = ()
    ) -> None:
        """`places` has, for each of the `fits`, where its matrices are in the batch."""
        self._fits, self._kind, self._batched = fits, kind, batched
        self._places = places or [[place] for place in range(len(fits))]

    @cached_property
    def low_rank(self) -> Any:
        """`left @ right.T`. It fills in missing entries, and is NaN in wholly missing lines."""
        m, n = self._fits[0].shape
        if isinstance(self._kind, SparseKind) and m * n > _MOST_FILLED_IN:
            raise MemoryError(
                f"the whole {m} × {n} low-rank part is too large to build; "
                "use result.at(rows, cols), or result.left and result.right"
            )
        self._require_room(1)
        return self._kind.matrix(self._collect(lambda fit: fit.low_rank()))

    def at(self, rows: Any, cols: Any) -> Any:
        """`low_rank[rows, cols]` without building it: integer positions that broadcast together."""
        (m, n), device = self._fits[0].shape, self._fits[0].like.device
        rows = _read_positions("row", rows, m).to(device)
        cols = _read_positions("column", cols, n).to(device)
        try:
            rows, cols = torch.broadcast_tensors(rows, cols)
        except RuntimeError as error:
            shapes = f"{tuple(rows.shape)} and {tuple(cols.shape)}"
            raise ValueError(f"rows and cols must broadcast together, got {shapes}") from error

        def evaluate(fit: Parts) -> Tensor:
            flat = (side.reshape(-1).to(fit.like.device) for side in (rows, cols))
            parts = (side.split(_POSITIONS_AT_ONCE) for side in flat)
            values = torch.cat([fit.at(i, j) for i, j in zip(*parts, strict=True)], -1)
            return values.view((*values.shape[:-1], *rows.shape))

        return self._kind.array(self._collect(evaluate))

    @cached_property
    def sparse(self) -> Any:
        """The whole residual at outliers; zero elsewhere and at missing entries."""
        self._require_room(3)
        return self._kind.entries(self._collect(lambda fit: fit.sparse()))

    @cached_property
    def residual(self) -> Any:
        """Y − `low_rank` at every entry, outlier or not; NaN at missing entries."""
        self._require_room(2)
        return self._kind.entries(self._collect(lambda fit: fit.residual()), keep_zeros=True)

    @cached_property
    def repaired(self) -> Any:
        """Y, with its outliers and missing entries replaced from `low_rank`."""
        self._require_room(4)
        return self._kind.entries(self._collect(lambda fit: fit.repaired()), keep_zeros=True)

    @cached_property
    def outliers(self) -> Any:
        """True where the score is over 3.5."""
        self._require_room(2)
        return self._kind.entries(self._collect(lambda fit: fit.outliers()), in_units=False)

    @cached_property
    def scores(self) -> Any:
        """The size of each residual in units of the local noise; NaN at missing entries."""
        self._require_room(2)
        scores = self._collect(lambda fit: fit.scores)
        return self._kind.entries(scores, keep_zeros=True, in_units=False)

    @cached_property
    def left(self) -> Any:
        """L, with a row for each row of Y and `rank` columns."""
        return self._factor(0)

    @cached_property
    def right(self) -> Any:
        """R, with a row for each column of Y and `rank` columns."""
        return self._factor(1)

    @property
    def rank(self) -> int:
        """The number of components. For data that has no exact rank, it may be the full rank."""
        return max(fit.rank for fit in self._fits)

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
        """The `iteration`, `rank`, `change`, `noise` and `seconds` of each estimate on the way."""
        return self._worst.history

    @property
    def backend(self) -> str:
        """What made the passes over the data: "numba", "triton" or "torch"."""
        return self._worst.backend

    def plot(self) -> "Figure":
        """The input, the low-rank part, the outliers, the spectrum and the convergence.

        The figure belongs to no window: save it with `savefig`, or show it in a notebook.
        """
        from lrpca.core.picture import draw  # Matplotlib is slow to import.

        if self._batched:
            raise ValueError("a picture shows one matrix of a batch; use result[k].plot()")
        labels = self._kind.labels
        names = None if labels is None else [str(name) for name in labels[1]]
        with full_precision():
            return draw(self._fits[0], names)

    def __getitem__(self, index: int) -> "Result":
        if not self._batched:
            raise TypeError("only the result of a batch can be indexed; use .low_rank and .sparse")
        if isinstance(index, slice):
            raise TypeError("a result takes one index; slice its arrays, such as .low_rank[:2]")
        fit, position = self._members[index]
        one = fit.member(position) if fit.stacked else fit
        return Result([one], self._kind, batched=False)

    def __repr__(self) -> str:
        return (
            f"Result(status={self.status!r}, rank={self.rank}, n_iter={self.n_iter}, "
            f"noise={self.noise:.3g})"
        )

    @cached_property
    def _members(self) -> list[tuple[Parts, int]]:
        """For each matrix of the batch, the fit that holds it, and its position there."""
        groups = zip(self._fits, self._places, strict=True)
        found = {place: (fit, k) for fit, places in groups for k, place in enumerate(places)}
        return [found[place] for place in range(len(found))]

    @property
    def _worst(self) -> Parts:
        if len(self._fits) == 1:  # Its history may be costly.
            return self._fits[0]
        return max(self._fits, key=lambda fit: (_BEST_FIRST.index(fit.status), len(fit.history)))

    def _require_room(self, copies: int) -> None:
        if not isinstance(self._kind, SparseKind):
            (m, n), like = self._fits[0].shape, self._fits[0].like
            size = copies * sum(map(len, self._places)) * m * n * like.itemsize
            remedy = "use result.at(rows, cols), or result.left and result.right"
            require_memory(size, like.device, "building this array", remedy)

    def _collect(self, build: Callable[[Parts], Tensor]) -> Tensor:
        # These are built late, and must not join the input's graph if the solve did not.
        with full_precision(), torch.set_grad_enabled(self._fits[0].like.requires_grad):
            parts = [build(fit) for fit in self._fits]
        if not self._batched:
            return parts[0]
        stacks = [
            (part if fit.stacked else part[None]).to(parts[-1].device)
            for fit, part in zip(self._fits, parts, strict=True)
        ]
        whole, places = torch.cat(stacks), list(chain(*self._places))
        if places == sorted(places):
            return whole
        return whole[torch.tensor(places, device="cpu").argsort().to(whole.device)]

    def _factor(self, side: int) -> Any:
        def widen(fit: Parts) -> Tensor:
            return pad(fit.both_factors()[side], (0, self.rank - fit.rank))

        return self._kind.array(self._collect(widen))


def fit_of(result: Result) -> Parts:
    """For the rest of the package: the tensors behind the result of a single matrix."""
    return result._fits[0]


def _read_positions(name: str, positions: Any, length: int) -> Tensor:
    index = as_tensor(positions)
    if index.numel() and (index.is_floating_point() or index.dtype == torch.bool):
        raise TypeError(f"{name} positions must be integers, got {index.dtype}")
    index = index.long()
    if len(outside := index[(index < -length) | (index >= length)]):
        raise IndexError(f"{name} {outside[0].item()} is out of range for {length} {name}s")
    return index % length
