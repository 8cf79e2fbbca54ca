"""What the operations take and return, on every backend.

A batch of B matrices has one more axis, in front, on every tensor. Its single numbers are each a
float or a tensor of one element, which all its matrices share, or a tensor of shape (B, 1).
"""

from typing import TYPE_CHECKING, Generic, Literal, NamedTuple

from torch import Tensor

from lrpca.kernels.scalars import Scalar

if TYPE_CHECKING:
    from typing_extensions import TypeVar

    Side = TypeVar("Side", default=Tensor)
else:  # `typing` has no default before Python 3.13, and only a type checker needs it.
    from typing import TypeVar

    Side = TypeVar("Side")

# "smooth" may treat larger u as this one, which keeps its powers clear of overflow and denormals.
LARGEST_RATIO = 1e4
# From this u on an entry counts as missing. Its fourth power is still a float32. In float32 the
# CPU's pass stops at 2³² * softness instead.
FARTHEST_RATIO = 1e9


class Pair(NamedTuple, Generic[Side]):
    """One tensor, or other thing, for the m rows and one for the n columns."""

    rows: Side
    cols: Side

    def swap(self) -> "Pair[Side]":
        return Pair(self.cols, self.rows)


class Matrix(NamedTuple):
    """Data as the caller stored it. A pass reads `values[i, j] * gain.rows[i] * gain.cols[j]`.

    An entry is missing where it is NaN or where `mask` is False. The gains have the dtype that
    the pass computes in.
    """

    values: Tensor
    mask: Tensor | None
    gain: Pair

    def is_by_rows(self) -> bool:
        """Whether the values and the mask are contiguous."""
        return self.values.is_contiguous() and (self.mask is None or self.mask.is_contiguous())

    def is_by_columns(self) -> bool:
        return self.values.mT.is_contiguous() and (
            self.mask is None or self.mask.mT.is_contiguous()
        )

    def transpose(self) -> "Matrix":
        return Matrix(self.values.mT, None if self.mask is None else self.mask.mT, self.gain.swap())


class Entries(NamedTuple):
    """Entry k is `values[k] * gain.rows[i] * gain.cols[j]`, at i = `rows[k]` and j = `cols[k]`."""

    rows: Tensor
    cols: Tensor
    values: Tensor
    gain: Pair

    def at_lines(self, lines: Pair) -> Pair:
        """For each entry, the value of its row and the value of its column."""
        return Pair(lines.rows.index_select(0, self.rows), lines.cols.index_select(0, self.cols))


class Influence(NamedTuple):
    """How a residual e counts: its pull ψ(e) on the fit, and its weight w(e) in the curvature.

    The threshold of entry (i, j) is ζ = max(threshold.rows[i], threshold.cols[j]).

    - "clamp": within ζ, ψ = e and w = 1. Beyond it, ψ = softness * ζ * sign(e) and w = 0. Softness
      1 is what soft thresholding leaves of e, and softness 0 what hard thresholding leaves.
    - "smooth": the same with the corners rounded, so that ζ can be learned. With u = |e| / ζ,
      w = (1 + softness * u³) / (1 + softness * u³ + u⁴) and ψ = w * e, up to FARTHEST_RATIO.

    Missing entries have ψ = w = 0.
    """

    threshold: Pair
    softness: Tensor | float = 1.0
    shape: Literal["clamp", "smooth"] = "clamp"


class Sums(NamedTuple):
    """With Ψ and W the m × n matrices of pulls and weights, which are never stored:

    `pull` is (Ψ @ probes.cols, Ψᵀ @ probes.rows), and `weight` is
    (W @ features.cols, Wᵀ @ features.rows).
    """

    pull: Pair
    weight: Pair

    def tensors(self) -> list[Tensor]:
        return [*self.pull, *self.weight]


class Gradients(NamedTuple):
    """Those of a pass that come by way of Ψ and W."""

    softness: Tensor
    """One for each matrix, as a column."""
    threshold: Pair
    factors: Pair
    gain: Pair | None = None
    """This and the last only if those of the data were asked for."""
    values: Tensor | None = None

    def tensors(self) -> list[Tensor]:
        data = () if self.gain is None or self.values is None else (*self.gain, self.values)
        return [self.softness, *self.threshold, *self.factors, *data]


class LineSamples(NamedTuple):
    """For each side, the lines of the other that were `picked`, as the rows of `stored`."""

    stored: Pair
    picked: Pair
    gain: Pair


class Survey(NamedTuple):
    """Of residuals that are each divided by the larger quantile of their row and their column."""

    scales: Pair
    """The quantiles times the deviation. Only these have gradients."""
    deviation: Scalar
    """Of the peak, and at least 1."""
    typical: Scalar
    """The median of the scales, on the side where it is larger."""
    worst: Scalar
    """Likewise their root mean square."""
    clean: Scalar
    """How many residuals are in the peak."""
    inside: Scalar
    """How many are within 3 deviations."""
    near: Scalar
    """How many are within 9."""
