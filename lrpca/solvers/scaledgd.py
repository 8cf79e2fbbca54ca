"""ScaledGD: scaled gradient descent (Tong, Ma and Chi, 2021)."""

from lrpca.core.algebra import factors as algebra
from lrpca.kernels import Pair
from lrpca.kernels.scalars import Scalar
from lrpca.solvers.sparsified import SparsifiedGradient
from lrpca.solvers.truncation import Operator


class ScaledGD(SparsifiedGradient):
    """Scaled gradient descent on the two factors.

    The scaling keeps the condition number of X = L Rᵀ from slowing it.

        L += (η / p) E R (RᵀR)⁻¹
        R += (η / p) Eᵀ L (LᵀL)⁻¹

    E = Y − L Rᵀ − S on the share p of the entries that are observed.

    Args:
        sparsity: S is the residuals in this top share of both their row and their column. By
            default the share of each line is measured.
        step_size: η. By default it adapts as the run goes.
    """

    takes_stacks = True

    def _descend(self, factors: Pair, residual: Operator, step: Scalar, share: Scalar) -> Pair:
        left, right = factors
        pull = residual(factors)
        return Pair(
            left + step / share * algebra.precondition(pull.rows, right),
            right + step / share * algebra.precondition(pull.cols, left),
        )
