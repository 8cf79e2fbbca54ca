"""The tests of `core.audit`, with none of its short cuts: every line is put through every test.

A matrix that passes here would pass there. One that fails is solved alone, and judged there.
"""

import math

import torch
from torch import Tensor

from lrpca.core.batch import factors as algebra
from lrpca.core.batch.data import Batch
from lrpca.core.driver import audit
from lrpca.kernels import Pair
from lrpca.kernels.reference.batches import outer_products


@torch.no_grad()
def are_exact(data: Batch, factors: Pair, ranks: Tensor, tolerance: Tensor) -> Tensor:
    """Whether enough entries to fix the factors are fitted to `tolerance`, an rms."""
    errors = data.residual(factors).div_(tolerance[:, :, None]).nan_to_num_(torch.inf)
    sizes = errors.abs()
    fitted, near = (sizes.clone().le_(reach) for reach in (audit.WINDOW, audit.WIDER_WINDOW))
    pulls, (m, n) = errors.clamp_(-audit.WINDOW, audit.WINDOW).mul_(fitted), data.shape
    flags, squared_error, counts = [], torch.zeros_like(tolerance), []
    for side in (0, 1):
        pull, inside, wider = (x.mT if side else x for x in (pulls, fitted, near))
        basis, count = algebra.basis_of(factors[1 - side]), inside.sum(2)
        is_fixed, mean_step = _judge_lines(pull, inside, basis, ranks, data.share)
        beyond_chance = count - ranks > 1 + 0.5 * (wider.sum(2) - ranks)
        flags += [is_fixed, beyond_chance]
        squared_error += mean_step
        counts.append(count)
    poor = (counts[0] <= (n / 2 + ranks).clamp_min(audit.WELL_FITTED * n)).sum(1, keepdim=True)
    flags += [poor <= audit.FEW_ROWS * m, counts[1] - poor > 2 * ranks]
    return torch.cat([*flags, squared_error <= audit.MARGIN**2], 1).all(1, keepdim=True)


def _judge_lines(
    pulls: Tensor, fitted: Tensor, basis: Tensor, ranks: Tensor, share: Tensor
) -> tuple[Tensor, Tensor]:
    """Whether each line's fitted entries fix it, and their mean squared error in tolerances."""
    (length, width), products = basis.shape[1:], outer_products(basis)
    pull, grams = pulls @ basis, (fitted @ products).unflatten(2, (width, width))
    curvature = grams.diagonal(dim1=2, dim2=3).sum(2) / ranks
    used = algebra.in_use(basis, ranks)
    inverses = algebra.inverses(grams + torch.diag_embed(~used)[:, None])
    # The trace of the inverse bounds its largest eigenvalue.
    is_regular = inverses.diagonal(dim1=2, dim2=3).sum(2) * (audit.SINGULAR * share) < 1
    leverage = (inverses.flatten(2) @ products.mT).mul_(fitted).amax(2)
    rough_step = pull.norm(dim=2) / curvature
    step = (inverses * pull[:, :, None]).sum(3).norm(dim=2).maximum(rough_step)
    is_near = step <= audit.LONGEST_STEP * math.sqrt(length)
    mean_step = rough_step.square().mean(1, keepdim=True) / length
    return is_regular & (leverage <= audit.SOLE) & is_near, mean_step
