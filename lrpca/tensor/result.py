"""What every way of fitting a tensor finds, and what `decompose_tensor` returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from torch import Tensor

from lrpca.core.data.kinds import Kind
from lrpca.core.fit import Status
from lrpca.core.prediction import PredictedFit, Prediction
from lrpca.core.result import Result, fit_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class TensorFit(NamedTuple):
    """In the input's units and shape."""

    expected: Tensor
    scale: Tensor
    """What each residual is divided by, for its score."""
    status: Status
    noise: float
    ranks: tuple[int, ...]

    def times(self, unit: float) -> "TensorFit":
        expected, scale = self.expected * unit, self.scale * unit
        return self._replace(expected=expected, scale=scale, noise=self.noise * unit)


class TensorResult(Result):
    """A `Result` with the rank along each axis. `low_rank` is NaN in wholly missing slices."""

    def __init__(self, given: Tensor, fit: TensorFit, kind: Kind, started: float) -> None:
        found = Prediction(fit.expected.flatten(1), fit.scale.flatten(1), fit.noise)
        unfolded = PredictedFit.at_once(given.flatten(1), found, fit.ranks[0], started, fit.status)
        super().__init__([unfolded], kind, batched=False)
        self._shape, self._ranks = given.shape, fit.ranks

    @property
    def ranks(self) -> tuple[int, ...]:
        """The rank along each axis. For data with no exact rank, these are as high as can be."""
        return self._ranks

    def plot(self, names: Sequence[str] | None = None) -> "Figure":
        """The input, the low-rank part and the outliers in one slice, and the outliers by axis.

        `names` labels the axes, which an xarray does by itself. The figure belongs to no window:
        save it with `savefig`, or show it in a notebook.
        """
        from lrpca.tensor.picture import draw  # Matplotlib is slow to import.

        if names is None and self._kind.labelled is not None:
            names = [str(name) for name in self._kind.labelled.dims]
        fit = fit_of(self)
        given, expected, scores = (
            x.reshape(self._shape) for x in (fit.given(), fit.like, fit.scores)
        )
        size, ranks = (" × ".join(map(str, each)) for each in (self._shape, self.ranks))
        return draw(given, expected, scores, names, f"{size}: {self.status}, ranks {ranks}")

    def __repr__(self) -> str:
        return f"TensorResult(status={self.status!r}, ranks={self.ranks}, noise={self.noise:.3g})"
