"""The data as solvers see it: scaled so that a typical entry is 1, and reached through passes."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from lrpca.core.algebra.sampling import gaussian
from lrpca.core.copies import copy_as
from lrpca.core.data.peers import Peers
from lrpca.core.data.votes import Votes
from lrpca.kernels import Influence, Pair, Sums
from lrpca.kernels.reference import pull_and_weight
from lrpca.kernels.reference.outputs import in_deviations
from lrpca.kernels.reference.quantiles import row_quantiles
from lrpca.kernels.residuals import survey
from lrpca.kernels.samples import Sample
from lrpca.kernels.scalars import Scalar, beside, per_matrix
from lrpca.kernels.spec import Survey

# Enough entries to measure the noise to a few per cent.
SAMPLE_SIZE = 8192
# Noise seldom brings a smooth weight down to this.
_OUTLYING = 1 / 8


class Observations(ABC):
    """An m × n matrix Y, of which some entries may be missing.

    Everything a solver gets from it is in units of `unit`, a robust typical magnitude, so no
    solver depends on the scale of its input. The driver scales the answer back.
    """

    shape: tuple[int, int]
    """(m, n)."""
    unit: Scalar
    """A typical magnitude of the input. Divide an option in the input's units by it."""
    gain: Pair
    """Entry (i, j) as solvers see it is the stored one times `gain.rows[i] * gain.cols[j]`."""
    counts: Pair
    """How many entries of each row and of each column are observed."""
    count: Scalar
    stacked: ClassVar[bool] = False
    """Whether it is a `Stack` of matrices, with an axis for them in front of every tensor."""
    votes = Votes()
    peers: Peers | None = None
    """The other matrices of its batch, if it is solved alone."""
    repeats: bool = False
    """Whether some value is known to be so common that it could fill a line."""
    positions: Pair | None = None
    """The row and the column of each entry, if they are held as a list."""
    _stored_sample: Sample
    _scaled_caches: tuple[str, ...] = ("sample", "nonzero_sample")

    @cached_property
    def sample(self) -> Sample:
        """About SAMPLE_SIZE observed entries, or all if there are no more."""
        return self._stored_sample.scaled(self.gain)

    @property
    def sample_count(self) -> Scalar:
        """How many entries `sample` has."""
        return self._stored_sample.values.shape[0]

    @cached_property
    def nonzero_share(self) -> float:
        """Of the sample."""
        values = self._stored_sample.values
        return int(values.count_nonzero()) / max(len(values), 1)

    @cached_property
    def nonzero_sample(self) -> Sample:
        return Sample(*(column[self._stored_sample.values != 0] for column in self.sample))

    @property
    def dtype(self) -> torch.dtype:
        """Of the factors: float64 for float64 input, and otherwise float32."""
        return self.gain.rows.dtype

    @property
    def device(self) -> torch.device:
        """Where the data and the factors are."""
        return self.gain.rows.device

    @property
    def share(self) -> Scalar:
        """The share of the entries that are observed."""
        return self.count / (self.shape[0] * self.shape[1])

    @property
    def complete(self) -> bool:
        return self.count == self.shape[0] * self.shape[1]

    @property
    def noise_gain(self) -> float:
        """How many times larger noise comes out of a pass than if it read every entry."""
        return 1.0

    def filled(self, value: float | Tensor, *width: int) -> Pair:
        """`value` for every row and column: vectors, or matrices of the given width."""
        if not isinstance(value, Tensor):
            return Pair(*(side.new_full((*side.shape, *width), value) for side in self.gain))
        value = beside(self.gain.rows, value)
        value = value.unsqueeze(-1) if width else value
        return Pair(*(side.new_ones(*side.shape, *width) * value for side in self.gain))

    @cached_property
    def nothing(self) -> Pair:
        """Factors, probes or features with no columns."""
        return Pair(*(side.new_empty(*side.shape, 0) for side in self.gain))

    def random_probes(self, width: int, seed: int = 0) -> Tensor:
        """So many random vectors of a row's length, as columns. They repeat from run to run."""
        return gaussian(self.shape[1], width, self.gain.cols, seed)

    def free_share(self, rank: int) -> Scalar:
        """The degrees of freedom of a matrix of this rank, for each observed entry."""
        return rank * (sum(self.shape) - rank) / self.count

    @property
    @abstractmethod
    def backend(self) -> str: ...

    @abstractmethod
    def sweep(self, factors: Pair, influence: Influence, probes: Pair, features: Pair) -> Sums:
        """Read Y once, and multiply the pulls Ψ and the weights W of its residual from both sides.

        `influence` says how Ψ and W follow from Y − L Rᵀ. Neither is ever stored. Pass `nothing`
        for `probes` or `features` that you do not need.

        Returns:
            `pull`, the pair (Ψ @ probes.cols, Ψᵀ @ probes.rows), and `weight`, the pair
                (W @ features.cols, Wᵀ @ features.rows).
        """

    @abstractmethod
    def side_residuals(self, factors: Pair, size: int, side: int) -> Tensor:
        """Residuals of about `size` observed entries of every row (side 0) or column (side 1).

        One line a row, padded with NaN.
        """

    def line_residuals(self, factors: Pair, size: int) -> Pair:
        return Pair(*(self.side_residuals(factors, size, side) for side in (0, 1)))

    def quantiles(
        self,
        factors: Pair,
        size: int,
        side: int,
        levels: Sequence[Tensor | float],
        nonzero: bool = False,
    ) -> list[Tensor]:
        """`row_quantiles` of `side_residuals`."""
        return row_quantiles(self.side_residuals(factors, size, side), levels, nonzero)

    def survey(
        self, factors: Pair, size: int, levels: Sequence[Scalar], floor: Scalar, discount: Scalar
    ) -> Survey:
        """Of the sample, against the `quantiles` of the rows and the columns at a level each."""
        sides = (self.quantiles(factors, size, side, [at])[0] for side, at in enumerate(levels))
        return survey(self.sample, factors, Pair(*sides), floor, discount)

    @abstractmethod
    def fitted_in_lines(self, factors: Pair, limit: Scalar, lines: Tensor, side: int) -> Tensor:
        """For some rows (side 0) or columns (side 1), one a row: where |residual| <= `limit`."""

    def rescaled(self, gain: Pair) -> Self:
        """The same entries, with rows and columns multiplied further by `gain`."""
        product = Pair(self.gain.rows * gain.rows, self.gain.cols * gain.cols)
        other = copy_as(type(self), self, gain=product)
        for name in self._scaled_caches:
            vars(other).pop(name, None)
        return other

    @abstractmethod
    def restricted(self, keep: Pair) -> "Observations":
        """Only the rows and columns where `keep` is True, in the same unit."""

    def residual(self, factors: Pair) -> Tensor:
        """Y − L Rᵀ as an m × n tensor, with zeros at missing entries. `sweep` builds none."""
        stored, (down, across) = self.as_matrix(), self.gain
        scaled = stored.nan_to_num() * down[..., None] * across[..., None, :]
        return (scaled - factors.rows @ factors.cols.mT).masked_fill(stored.isnan(), 0.0)

    def thresholded(self, factors: Pair, influence: Influence) -> Tensor:
        """S = E − Ψ, for the `residual` E and its pulls Ψ.

        A smooth Ψ is nowhere quite E, so there S starts from zero at the weight `_OUTLYING`.
        """
        residual, (down, across) = self.residual(factors), influence.threshold
        limit, size = down[..., None].maximum(across[..., None, :]), self.sizes(residual)
        influence = influence._replace(softness=per_matrix(influence.softness))
        kept = pull_and_weight(size, limit, influence)[0] / size
        return residual * (1 - kept / (_OUTLYING if influence.shape == "smooth" else 1)).clamp_min(
            0
        )

    def sizes(self, residual: Tensor) -> Tensor:
        """What is held against a threshold. It is never quite zero."""
        return residual.abs().clamp_min(torch.finfo(residual.dtype).tiny ** 0.5)

    @abstractmethod
    def stored_residual(self, factors: Pair) -> Tensor:
        """The stored entries less the product, with no gain applied; NaN where missing."""

    @torch.no_grad()
    def scores(self, factors: Pair, noise: Pair) -> Tensor:
        """|`stored_residual`| over the larger of the two `noise.rows[i] * noise.cols[j]`."""
        return in_deviations(self.stored_residual(factors), *self.per_entry(noise))

    def outliers(self, factors: Pair, noise: Pair, cut: float) -> tuple[Tensor, Tensor]:
        """Where `scores` are over `cut`; and the residual there, with zeros elsewhere."""
        beyond = self.scores(factors, noise) > cut
        return beyond, self.stored_residual(factors).where(beyond, 0.0)

    @abstractmethod
    def as_matrix(self) -> Tensor:
        """The stored entries in an m × n tensor, with NaN where missing. It must not be changed."""

    def release(self) -> None:  # noqa: B027
        """Free what only a solve needs."""

    def where_quickest(self, matrix: Tensor) -> Tensor:
        """An m × n tensor, on the device that makes the passes if that has room to work on it."""
        return matrix

    @abstractmethod
    def per_entry(self, lines: Pair) -> Pair:
        """A value for each row and one for each column, shaped to broadcast to the entries."""


def typical_magnitude(values: Tensor) -> float:
    """The median magnitude of the values that are not zero, or 0 if all are."""
    sizes = np.abs(values.numpy(force=True))
    sizes = sizes if len(sizes) and sizes.min() > 0 else sizes[sizes > 0]
    return median(sizes) if len(sizes) else 0.0


def median(values: np.ndarray) -> float:
    """The lower of the two in the middle."""
    middle = (len(values) - 1) // 2
    return float(np.partition(values, middle)[middle])
