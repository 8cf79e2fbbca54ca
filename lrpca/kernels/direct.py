"""The dense pass and its gradients, run at once by the backend that can read the matrix."""

from lrpca.kernels.backends import backend_for_memory
from lrpca.kernels.cpu import dense as cpu
from lrpca.kernels.cuda import trial
from lrpca.kernels.reference import dense as reference
from lrpca.kernels.spec import Gradients, Influence, Matrix, Pair, Sums


def sweep(
    matrix: Matrix, factors: Pair, influence: Influence, probes: Pair, features: Pair
) -> Sums:
    backend = backend_for_memory(matrix)
    if backend == "numba":
        return cpu.sweep(matrix, factors, influence, probes, features)
    if _is_turned(matrix):
        sums = sweep(*_turned(matrix, factors, influence, probes, features))
        return Sums(sums.pull.swap(), sums.weight.swap())
    if backend == "torch":
        return reference.sweep(matrix, factors, influence, probes, features)
    from lrpca.kernels.cuda import dense as cuda  # Triton is optional.

    return cuda.sweep(matrix, factors, influence, probes, features)


def gradients(
    matrix: Matrix, factors: Pair, influence: Influence, pulls: Pair, weights: Pair, of_data: bool
) -> Gradients:
    """As `reference.gradients`."""
    backend, values = backend_for_memory(matrix), matrix.values
    problem = matrix, factors, influence, pulls, weights
    if _is_turned(matrix):
        found = gradients(*_turned(*problem), of_data)
        data = (
            (found.gain.swap(), found.values.mT) if found.gain and found.values is not None else ()
        )
        return Gradients(found.softness, found.threshold.swap(), found.factors.swap(), *data)
    if backend == "numba":
        return cpu.gradients(*problem, of_data)
    if backend == "torch" or not trial.triton_works(values.device, values.dtype, backward=True):
        return reference.gradients(*problem, of_data)
    from lrpca.kernels.cuda import backward  # Triton is optional.

    return backward.gradients(*problem, of_data)


def _is_turned(matrix: Matrix) -> bool:
    return not matrix.is_by_rows() and matrix.is_by_columns()


def _turned(
    matrix: Matrix, factors: Pair, influence: Influence, probes: Pair, features: Pair
) -> tuple[Matrix, Pair, Influence, Pair, Pair]:
    influence = influence._replace(threshold=influence.threshold.swap())
    return matrix.transpose(), factors.swap(), influence, probes.swap(), features.swap()
