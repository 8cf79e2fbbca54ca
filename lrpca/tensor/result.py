"""What the decomposition of a tensor returns."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from lrpca.core.fit import Status
from lrpca.core.residuals.scores import OUTLIER_SCORE
from lrpca.tensor.estimate import Estimate
from lrpca.tensor.inputs import TensorKind

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class TensorResult:
    """Y = `low_rank` + `sparse` + noise, in the input's shape, units and kind of array.

    The arrays are built on first use, from the estimate and the input as it is then.
    """

    def __init__(self, given: Tensor, estimate: Estimate, kind: TensorKind) -> None:
        self._given, self._estimate, self._kind = given, estimate, kind

    @cached_property
    def low_rank(self) -> Any:
        """The clean tensor. It fills in missing cells, and is NaN in wholly missing slices."""
        return self._kind.array(
            self._estimate.expected.clone(memory_format=torch.contiguous_format)
        )

    @cached_property
    def sparse(self) -> Any:
        """The whole residual at outliers; zero elsewhere and at missing cells."""
        inliers = ~(self._scores() > OUTLIER_SCORE)
        return self._kind.array(self._residual().masked_fill_(inliers, 0))

    @cached_property
    def residual(self) -> Any:
        """Y − `low_rank` at every cell, outlier or not; NaN at missing cells."""
        return self._kind.array(self._residual())

    @cached_property
    def repaired(self) -> Any:
        """Y, with its outliers and missing cells replaced from `low_rank`."""
        good = self._scores() <= OUTLIER_SCORE
        return self._kind.array(self._given.where(good, self._estimate.expected))

    @cached_property
    def outliers(self) -> Any:
        """True where the score is over 3.5."""
        return self._kind.array(self._scores() > OUTLIER_SCORE, in_units=False)

    @cached_property
    def scores(self) -> Any:
        """The size of each residual in units of the local noise; NaN at missing cells."""
        return self._kind.array(self._scores(), in_units=False)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank along each axis. For data with no exact rank, these are as high as can be."""
        return self._estimate.ranks

    @property
    def status(self) -> Status:
        """One of:

        - "exact": the clean cells are fitted to 1e-5, and are enough to determine the tensor.
        - "converged": the fit has settled at the noise level in `noise`.
        - "max_iter": `method="tnn"` ran out of iterations.
        """
        return self._estimate.status

    @property
    def noise(self) -> float:
        """The standard deviation of the clean cells about `low_rank`."""
        return self._estimate.noise

    def plot(self, names: Sequence[str] | None = None) -> "Figure":
        """The input, the low-rank part and the outliers in one slice, and the outliers by axis.

        `names` labels the axes, which an xarray does by itself. The figure belongs to no window:
        save it with `savefig`, or show it in a notebook.
        """
        from lrpca.tensor.picture import draw  # Matplotlib is slow to import.

        if names is None and self._kind.labelled is not None:
            names = [str(name) for name in self._kind.labelled.dims]
        return draw(self._given, self._estimate, self._scores(), names)

    def __repr__(self) -> str:
        return f"TensorResult(status={self.status!r}, ranks={self.ranks}, noise={self.noise:.3g})"

    def _residual(self) -> Tensor:
        return self._given - self._estimate.expected

    def _scores(self) -> Tensor:
        scores = self._residual().abs_().div_(self._estimate.scale)
        return scores.clamp_max_(torch.finfo(scores.dtype).max)
