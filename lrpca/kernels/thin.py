"""The shape of thin factors, and the change between two estimates."""

import torch
from torch import Tensor

from lrpca.kernels.backends import is_cpu_no_grad, is_cpu_thin
from lrpca.kernels.cpu import systems
from lrpca.kernels.cpu import thin as cpu
from lrpca.kernels.reference import thin as reference
from lrpca.kernels.reference.gram import eased, grams_from
from lrpca.kernels.scalars import Scalar
from lrpca.kernels.spec import Pair


def compare(new: Pair, old: Pair | None) -> tuple[Scalar, ...]:
    """‖new‖², ‖new − old‖², and what ‖new − old‖ would be if no components cancelled.

    Last comes the smallest singular value of `new`, to a few percent. `old` has the same shapes.
    """
    return (cpu.compare_factors if is_cpu_thin(new.rows) else reference.compare)(new, old)


def qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Q and R, whose diagonal is positive."""
    found = cpu.qr(matrix) if is_cpu_thin(matrix) and is_cpu_no_grad(matrix) else None
    return found or reference.qr(matrix)


def solve(grams: Tensor, targets: Tensor) -> Tensor:
    """Row k is `inverse(grams[k]) @ targets[k]`, or zeros where rounding leaves no inverse.

    Each Gram matrix may be given as its upper triangle, row by row.
    """
    if is_cpu_thin(targets) and is_cpu_no_grad(grams, targets):
        return systems.solve(grams, targets)
    grams = grams if grams.ndim > targets.ndim else grams_from(grams, targets.shape[-1])
    solution, singular = torch.linalg.solve_ex(eased(grams), targets[..., None])
    return solution[..., 0].masked_fill(singular[..., None] > 0, 0.0)


def shrinking_gains(factors: Pair, least: Pair) -> Pair:
    """Gains of at least `least` that bring the product's larger lines down to its median one."""
    if is_cpu_thin(factors.rows) and is_cpu_no_grad(*least):
        return cpu.shrinking_gains(factors, least)
    return reference.shrinking_gains(factors, least)
