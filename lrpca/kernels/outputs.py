"""The m × n arrays of a result, each written in one pass and with no temporary of its size."""

from torch import Tensor

from lrpca.kernels.backends import is_cpu_output, is_cpu_product
from lrpca.kernels.cpu import outputs as cpu
from lrpca.kernels.reference import outputs as reference
from lrpca.kernels.spec import Pair


def product(factors: Pair) -> Tensor:
    return cpu.product(factors) if is_cpu_product(factors) else factors.rows @ factors.cols.mT


def residual(values: Tensor, mask: Tensor | None, factors: Pair) -> Tensor:
    """`values` less the product; NaN where missing."""
    backend = cpu if is_cpu_output(values, mask, factors) else reference
    return backend.residual(values, mask, factors)


def scores(values: Tensor, mask: Tensor | None, factors: Pair, noise: Pair) -> Tensor:
    """|`residual`| over the largest of `noise.rows[i] * noise.cols[j]`, which have two columns."""
    backend = cpu if is_cpu_output(values, mask, factors) else reference
    return backend.scores(values, mask, factors, noise)


def outliers(
    values: Tensor, mask: Tensor | None, factors: Pair, noise: Pair, cut: float
) -> tuple[Tensor, Tensor]:
    """Where `scores` are over `cut`; and the `residual` there, with zeros elsewhere."""
    backend = cpu if is_cpu_output(values, mask, factors) else reference
    return backend.outliers(values, mask, factors, noise, cut)
