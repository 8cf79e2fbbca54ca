"""Quantiles of rows by sorting, for any device and for autograd."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lrpca.kernels.plain import is_plain


def row_quantiles(
    lines: Tensor, levels: Sequence[Tensor | float], nonzero: bool = False
) -> list[Tensor]:
    """For each level, that quantile of the magnitudes in each row; a level may differ by row.

    NaN is left out, and zeros too if `nonzero`. A row with nothing left gets the others' median.
    """
    ordered = sort_rows((lines.where(lines != 0, torch.nan) if nonzero else lines).abs())
    present = (ordered == ordered).sum(-1).to(lines.dtype)
    positions = torch.stack([torch.minimum(present * level, present - 1) for level in levels], -1)
    return list(map(filled_in, ordered.gather(-1, positions.clamp_min(0).long()).unbind(-1)))


def smooth_quantile(lines: Tensor, level: Tensor) -> Tensor:
    """A mean of each row's magnitudes around that quantile, with weights that fall off linearly.

    Its gradient is spread over many entries, and hardly changes when two of them change places.
    """
    ordered = sort_rows(lines.abs())
    present = (ordered == ordered).sum(-1).to(lines.dtype)
    middle = torch.minimum(present * level, present - 1)[..., None]
    reach = (present * level.minimum(1 - level) / 2).clamp_min(1)[..., None]
    places = torch.arange(lines.shape[-1], device=lines.device)
    weights = (reach - (places - middle).abs()).clamp_min(0)
    mean = (weights * ordered.nan_to_num()).sum(-1) / weights.sum(-1).clamp_min(1)
    return filled_in(mean.where(present > 0, torch.nan))


def filled_in(quantiles: Tensor) -> Tensor:
    return quantiles.where(quantiles == quantiles, median(quantiles).nan_to_num(1.0))


def median(values: Tensor) -> Tensor:
    """The lower one, along the last axis, which it keeps. NaN is left out."""
    return values.nanmedian(-1, keepdim=True).values


def weighted_median(values: Tensor, counts: Tensor) -> Tensor:
    """The lower median, if each value is taken so many times."""
    ordered, order = values.sort()
    below = counts[order].cumsum(0)
    return ordered.gather(0, (2 * below < below[-1]).sum(0, keepdim=True))[0]


def sort_rows(values: Tensor) -> Tensor:
    """Each row in ascending order, NaN last. NumPy's vectorised sort is much the faster."""
    if not (is_plain(values) and values.is_cpu):
        return values.sort().values
    if values.requires_grad and torch.is_grad_enabled():
        return values.gather(-1, torch.from_numpy(np.argsort(values.detach().numpy())))
    return torch.from_numpy(np.sort(values.detach().contiguous().numpy()))
