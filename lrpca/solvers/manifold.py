"""Gradient descent on the manifold of rank-r matrices (Zhang and Yang, 2018)."""

from typing import Literal

import torch
from torch import Tensor

from lrpca.kernels import Pair
from lrpca.kernels.reference.gram import inverse
from lrpca.kernels.scalars import Scalar
from lrpca.kernels.thin import qr
from lrpca.solvers.options import one_of
from lrpca.solvers.sparsified import SparsifiedGradient
from lrpca.solvers.truncation import ROUNDING, Operator, stepped, tangent_svd


class ManifoldGD(SparsifiedGradient):
    """Gradient descent on the manifold of rank-r matrices (Zhang and Yang, 2018).

    With X = U Σ Vᵀ and W = X + (η / p) (Y − X − S), a step maps W back to rank r.

        "projective":   X = the rank-r truncated SVD of U Uᵀ W + W V Vᵀ − U Uᵀ W V Vᵀ
        "orthographic": X = W V (Uᵀ W V)⁻¹ Uᵀ W

    p is the share of the entries that are observed.

    Args:
        sparsity: The paper's γ: S is the residuals in this top share of both their row and their
            column. By default the share of each line is measured.
        step_size: η. By default it adapts as the run goes.
        retraction: One of the two above.
    """

    takes_stacks = True
    # X itself moves, so no change is made twice: 1 is a whole step, and 2 is unstable.
    _first_step, _longest_step = 1.0, 1.6

    def __init__(
        self,
        *,
        sparsity: float | None = None,
        step_size: float | None = None,
        retraction: Literal["projective", "orthographic"] = "projective",
    ) -> None:
        super().__init__(sparsity=sparsity, step_size=step_size)
        self.retraction = one_of("retraction", retraction, ("projective", "orthographic"))

    def _descend(self, factors: Pair, residual: Operator, step: Scalar, share: Scalar) -> Pair:
        bases, rank = Pair(*(qr(factor)[0] for factor in factors)), factors.rows.shape[-1]
        target = stepped(factors, residual, step / share)
        if self.retraction == "projective":
            return tangent_svd(target, bases).top(rank).factors()
        along_v, along_u = target(bases)
        return Pair(along_v @ _pseudo_inverse(bases.rows.mT @ along_v), along_u)


def _pseudo_inverse(core: Tensor) -> Tensor:
    """(CᵀC + ε I)⁻¹ Cᵀ, with ε such that singular values lost in rounding count as 0."""
    wide, eps = core.double(), ROUNDING * torch.finfo(core.dtype).eps
    gram = wide.mT @ wide
    floor = eps**2 * gram.diagonal(dim1=-2, dim2=-1).amax(-1, keepdim=True).clamp_min(eps**2)
    return (inverse(gram + torch.diag_embed(floor.expand(gram.shape[:-1]))) @ wide.mT).to(core)
