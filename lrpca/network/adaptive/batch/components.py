"""Finding the components that each residual still holds."""

import torch
from torch import Tensor

from lrpca.core.algebra.sampling import gaussian
from lrpca.core.batch import factors as algebra
from lrpca.core.batch.data import Batch
from lrpca.kernels import Influence, Pair, batches
from lrpca.kernels.reference.gram import in_double, inverse
from lrpca.network.adaptive import components as one

# Of subspace iteration. There is no early end, since some matrix would always need another.
_ROUNDS = 3


def new_components(
    data: Batch, factors: Pair, ranks: Tensor, influence: Influence, room: Tensor, bound: int | None
) -> tuple[Pair, Tensor]:
    """Those of the thresholded residual that noise would not produce, and how many they are."""
    pull, weight = batches.pulls(data.side(0), factors, influence)
    edge = _edge(data, factors, pull.detach(), one.MARGIN if bound is None else one.EXPECTED_MARGIN)
    mean_weight = weight[:, :, None] / (data.shape[0] * data.shape[1])
    if factors.rows.shape[2]:  # What lies in the span of either factor is the layers' to mend.
        left, right = map(algebra.basis_of, factors)
        pull = pull.baddbmm(left, left.mT @ pull, alpha=-1)
        pull = pull.baddbmm(pull @ right, right.mT, alpha=-1)
    width = min(one.FIRST_WIDTH if bound is None else bound + one.SPARE, *data.shape)
    sigma, v = leading(pull.detach(), width)

    count = (sigma > edge.maximum(one.WEAKEST * sigma[:, :1])).sum(1, keepdim=True)
    count = count.maximum(ranks == 0)
    count = _before_gap(sigma, count).where((count < room) | (bound is None), count).minimum(room)
    v = (v * algebra.in_use(v, count)[:, None])[:, :, : int(count.max())]
    # The projection of Ψ on the span of Ψ V, which has a gradient where singular vectors have none.
    rows = pull @ (v * sigma[:, None, : v.shape[2]].clamp_min(1e-30).rsqrt())
    cols = pull.mT @ rows @ inverse(algebra.gram(rows))
    return Pair(rows / mean_weight, cols), count


def leading(matrices: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """So many singular values, and right singular vectors, by subspace iteration."""
    v = gaussian(matrices.shape[2], width, matrices).expand(len(matrices), -1, -1)
    for _ in range(_ROUNDS):
        v = algebra.basis_of(matrices.mT @ (matrices @ v))
    squares, turn = torch.linalg.eigh(in_double(matrices @ v).nan_to_num(0.0, 0.0, 0.0))
    return algebra.roots_of(squares).to(v), v @ turn.flip(2).to(v)


def _edge(data: Batch, factors: Pair, pull: Tensor, margin: float) -> Tensor:
    """The least singular value that neither noise nor rounding would give."""
    squares, lengths = pull.square(), torch.zeros_like(data.unit)
    energy = squares.sum((1, 2))[:, None] / data.count
    for side, counts in enumerate(data.counts):
        sure = squares.sum(2 - side) / (counts + one.STANDARD_ERRORS * counts.sqrt())
        loudest = sure.where(counts >= one.FEWEST_SAMPLED, 0.0).amax(1, keepdim=True)
        met = counts.square().sum(1, keepdim=True) / data.count
        lengths += (met * (loudest.maximum(energy) if factors.rows.shape[2] else energy)).sqrt()
    rounding = one.RESOLVED * torch.finfo(pull.dtype).eps * algebra.rms(factors)
    return (margin * lengths).maximum(rounding * (data.count * data.share).sqrt())


def _before_gap(sigma: Tensor, count: Tensor) -> Tensor:
    """Stop at the widest clear gap. What lies past it may be outliers, which a fit will expose."""
    gaps = sigma[:, :-1] / sigma[:, 1:]
    widest, at = gaps.where(algebra.in_use(gaps, count), 0.0).max(1, keepdim=True)
    return (at + 1).where((widest > one.CLEAR_GAP) & (count < sigma.shape[1]), count)
