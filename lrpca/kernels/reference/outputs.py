"""What `kernels.outputs` defines, in plain torch."""

import torch
from torch import Tensor

from lrpca.kernels.spec import Pair


def residual(values: Tensor, mask: Tensor | None, factors: Pair) -> Tensor:
    values = values.to(factors.rows.dtype)
    values = values if mask is None else values.where(mask, torch.nan)
    subtract = torch.addmm if values.ndim == 2 else torch.baddbmm
    return subtract(values, factors.rows, factors.cols.mT, alpha=-1)


def scores(values: Tensor, mask: Tensor | None, factors: Pair, noise: Pair) -> Tensor:
    return in_deviations(residual(values, mask, factors), *_crossed(noise))


def outliers(
    values: Tensor, mask: Tensor | None, factors: Pair, noise: Pair, cut: float
) -> tuple[Tensor, Tensor]:
    found = residual(values, mask, factors)
    beyond = in_deviations(found, *_crossed(noise)) > cut
    return beyond, found.where(beyond, 0.0)


def _crossed(noise: Pair) -> Pair:
    return Pair(noise.rows.unsqueeze(-2), noise.cols.unsqueeze(-3))


@torch.no_grad()
def in_deviations(residuals: Tensor, rows: Tensor, cols: Tensor) -> Tensor:
    """The two terms of the noise are the last axis of `rows` and `cols`, which broadcast."""
    noise = (rows[..., 0] * cols[..., 0]).clamp_min_(rows[..., 1] * cols[..., 1])
    return torch.div(residuals, noise, out=noise).abs_()
