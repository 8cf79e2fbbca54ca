"""The pass over a dense matrix."""

from lrpca.kernels.autograd import differentiable_sweep
from lrpca.kernels.backends import backend_for, is_plain, needs_grad
from lrpca.kernels.cpu import dense as cpu
from lrpca.kernels.reference import dense as reference
from lrpca.kernels.spec import Influence, Matrix, Pair, Sums


def sweep(
    matrix: Matrix, factors: Pair, influence: Influence, probes: Pair, features: Pair
) -> Sums:
    """Read `matrix` once, and multiply the pulls and weights of its residual from both sides.

    The residual is `matrix - factors.rows @ factors.cols.T`. `Influence` and `Sums` say the rest.
    A factor, probe or feature may have no columns, and then costs nothing.
    """
    backend = backend_for(matrix)
    terms = (*matrix.gain, *factors, *influence.threshold, *probes, *features)
    if not is_plain(matrix.values) or matrix.values.ndim > 2:
        return reference.sweep(matrix, factors, influence, probes, features)
    followed = needs_grad(matrix.values, influence.softness, *terms)
    if backend == "numba" and not followed:
        return cpu.sweep(matrix, factors, influence, probes, features)
    if matrix.is_by_columns() and not matrix.is_by_rows():
        influence = influence._replace(threshold=influence.threshold.swap())
        sums = sweep(matrix.transpose(), factors.swap(), influence, probes.swap(), features.swap())
        return Sums(sums.pull.swap(), sums.weight.swap())
    if followed:
        # Its forward pass comes back here with gradients off.
        return differentiable_sweep(sweep, backend, matrix, factors, influence, probes, features)
    if backend == "torch":
        return reference.sweep(matrix, factors, influence, probes, features)
    from lrpca.kernels.cuda import dense as cuda  # Triton is optional.

    return cuda.sweep(matrix, factors, influence, probes, features)
