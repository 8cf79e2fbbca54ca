"""What `kernels.fitted` defines, in plain torch."""

from torch import Tensor

from lrpca.kernels.scalars import Scalar, on_host, scalar

# Keeps the step of a line with no fitted entry finite.
LEAST_HELD = 1e-12


def extremes(
    pull: Tensor, weight: Tensor, observed: Tensor, leverage: Tensor, scale: float
) -> tuple[Scalar, ...]:
    """The least of five terms, of which two are negated to give their largest, and a mean."""
    count, held = weight.unbind(-1)
    steps = (pull / held.clamp_min(LEAST_HELD)[..., None]).square_().sum(-1) * scale
    least = (x.amin(-1, True) for x in (count, held, count / observed, -leverage, -steps))
    return tuple(on_host(*map(scalar, (*least, steps.mean(-1, True)))))
