"""A Triton kernel is used on a device only after it has matched the reference there."""

import warnings
from functools import cache
from importlib.util import find_spec

import torch
from torch import Tensor

from lrpca.kernels.notice import compiling_if_slower_than
from lrpca.kernels.reference import dense as reference
from lrpca.kernels.spec import Gradients, Influence, Matrix, Pair, Sums

Problem = tuple[Matrix, Pair, Influence, Pair, Pair]

# Two matrices. Programs of one tile and of several, with ragged edges and a second chunk of rank.
_SHAPE, _RANK, _WIDTHS = (421, 389), 17, (2, 2, 1, 1)
# Triton should need no longer to load a kernel from its cache.
_LOADING_SECONDS = 2.0


@cache
def triton_works(device: torch.device, dtype: torch.dtype, backward: bool = False) -> bool:
    """Whether to use Triton for values of `dtype`. Warns once if it is installed but fails."""
    if find_spec("triton") is None:
        return False
    try:
        _compare(device, dtype, backward)
    except Exception as error:  # The compiler, the driver and the launcher each raise their own.
        cause = f"{type(error).__name__}: {' '.join(str(error).split())[:300]}"
        warnings.warn(
            f"the Triton kernel{' for gradients' * backward} failed its check on {device} for "
            f"{dtype} ({cause}); using plain torch, which is slower",
            UserWarning,
            stacklevel=2,
        )
        return False
    return True


def _compare(device: torch.device, dtype: torch.dtype, backward: bool) -> None:
    for smooth in (False, True):
        found = _by_triton(_problem(device, dtype, smooth), backward)
        # On the CPU, where no setting of the caller's can lower the precision of a product.
        problem = _problem(torch.device("cpu"), dtype, smooth)
        expected = reference.gradients(*problem, True) if backward else reference.sweep(*problem)
        for ours, theirs in zip(found.tensors(), expected.tensors(), strict=True):
            slack = 200 * torch.finfo(theirs.dtype).eps * theirs.abs().max().item()
            torch.testing.assert_close(ours.cpu(), theirs, rtol=0, atol=slack)


def _by_triton(problem: Problem, gradients: bool) -> Gradients | Sums:
    from lrpca.kernels.cuda import backward, dense  # Triton is optional.

    with compiling_if_slower_than(_LOADING_SECONDS):
        return backward.gradients(*problem, True) if gradients else dense.sweep(*problem)


def _problem(device: torch.device, dtype: torch.dtype, smooth: bool) -> Problem:
    generator = torch.Generator().manual_seed(0)
    real = torch.float64 if dtype == torch.float64 else torch.float32
    m, n = _SHAPE

    def whole(low: int, high: int, *size: int) -> Tensor:
        drawn = torch.randint(low, high, (2, *size), generator=generator, device="cpu")
        return drawn.to(device, real)

    # Residuals are exact in binary, so rounding cannot carry one across its threshold.
    values = whole(0, 256, m, n).to(dtype)
    if values.is_floating_point():
        values = values.where(whole(0, 9, m, n) > 0, torch.nan)
    mask = whole(0, 5, m, n) > 0 if smooth else None
    gain = Pair(whole(1, 4, m) / 8, whole(1, 4, n) / 8)
    factors = Pair(whole(-3, 4, m, _RANK) / 2, whole(-3, 4, n, _RANK) / 2)
    threshold = Pair(whole(1, 9, m), whole(1, 9, n))
    sides = [whole(-99, 99, *size) / 7 for size in zip(_SHAPE * 2, _WIDTHS, strict=True)]
    influence = Influence(threshold, whole(1, 99, 1) / 128, "smooth" if smooth else "clamp")
    return Matrix(values, mask, gain), factors, influence, Pair(*sides[:2]), Pair(*sides[2:])
