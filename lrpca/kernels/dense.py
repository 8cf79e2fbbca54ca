"""The pass over a dense matrix, or over a batch of them."""

from torch._C import _is_any_autocast_enabled

import lrpca.kernels.direct as direct
import lrpca.kernels.operation as operation
from lrpca.kernels.backends import needs_grad
from lrpca.kernels.plain import is_plain
from lrpca.kernels.spec import Influence, Matrix, Pair, Sums


def sweep(
    matrix: Matrix, factors: Pair, influence: Influence, probes: Pair, features: Pair
) -> Sums:
    """Read `matrix` once, and multiply the pulls and weights of its residual from both sides.

    The residual is `matrix - factors.rows @ factors.cols.mT`. `Influence` and `Sums` say the rest.
    A factor, probe or feature may have no columns, and then costs nothing.
    """
    terms = (*matrix.gain, *factors, *influence.threshold, *probes, *features)
    followed = needs_grad(matrix.values, influence.softness, *terms)
    if followed or not is_plain(matrix.values) or _is_any_autocast_enabled():
        return operation.sweep(matrix, factors, influence, probes, features)
    return direct.sweep(matrix, factors, influence, probes, features)
