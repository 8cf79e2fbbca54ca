"""The shape of thin factors, in plain torch or else by `thin_cpu`."""

import torch
from torch import Tensor

from lrpca.kernels import thin_cpu
from lrpca.kernels.plain import is_plain, is_thin
from lrpca.kernels.spec import Pair


def qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """As `torch.linalg.qr`, up to signs."""
    found = thin_cpu.qr(matrix) if is_thin(matrix) and is_plain(matrix) else None
    return found or torch.linalg.qr(matrix)


def shrinking_gains(factors: Pair, least: Pair) -> Pair:
    """Gains of at least `least` that bring the product's larger lines down to its median one."""
    if is_thin(factors.rows) and is_plain(*least):
        return thin_cpu.shrinking_gains(factors, least)
    gains = []
    for side in (0, 1):
        own, other = factors[side].detach().T, factors[1 - side].detach().T * least[1 - side]
        squares = ((other @ other.T @ own) * own).sum(0).clamp_min_(thin_cpu.LEAST_SQUARE)
        gains.append((squares.median() / squares).sqrt_().clamp_max_(1).maximum(least[side]))
    return Pair(*gains)
