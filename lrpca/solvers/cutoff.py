"""The size beyond which a residual is an outlier: the papers' rules, and one that needs no tuning.

The papers set it from the truth's incoherence or its share of outliers, which users do not know.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.observations import Observations
from lrpca.core.residuals.lines import fitted_shares, level_after, line_quantiles
from lrpca.kernels import Influence, Pair
from lrpca.kernels.reference.quantiles import filled_in, sort_rows
from lrpca.kernels.scalars import Scalar, at_least, choose, negated, root
from lrpca.solvers.truncation import number, one_for

# Residuals drawn from each line: enough for a quartile, at a cost that does not grow with the line.
LINE_SAMPLE = 64
# The lower quartile is a clean entry even if half the line is corrupt. Eight of them are 2.5
# deviations of a clean Gaussian line.
_QUANTILE, _MULTIPLE = 0.25, 8.0
# Entries within this share of the line are near its quartile.
_NEAR = 0.15
# A stalled fit has its multiple cut a little at each step, down to about one deviation.
_SQUEEZE, _LEAST_MULTIPLE = 0.85, 3.0
# The fit has stalled when a step leaves this share of the residual's level.
_STALLED = 0.9
# After a squeeze that found only noise, the level must fall to this share before another.
_GAVE_WAY = 0.5
# A cutoff keeps this share of itself at each step, so that it does not overtake a slow line.
_FASTEST_FALL = 0.3
# Smaller changes are ignored, or entries near the cutoff would go in and out for ever. Once the
# residuals are known to be noise the slack widens at each step, until the cutoff is fixed.
_SLACK, _LEAST_SLACK, _WIDENING = 0.12, 0.001, 1.25
# In typical entries. Before any fit the residual is the signal, most of which must be kept.
_LEAST_AT_START = 3.0
# A smooth cutoff slows the entries well inside it too, so it lies this much further out.
_WIDER = 1.3
# Sampling moves some lines' cutoffs at every step; more than this share is a real fall.
_FALLING_LINES = 0.25
# In units of the noise. A schedule that is this low has only noise left to cut into.
_NOISE_FLOOR = 2
# Longer lines are sampled, which bounds the cost of the papers' rule.
_LONGEST_SORTED_LINE = 4096
# The entry at the quantile itself is kept, however the next pass rounds it.
_JUST_OVER = 1 + 1e-6
# The papers' rule is followed to the letter while the level falls under this share of the last.
_STILL_FALLING = 0.99


class Cutoff(NamedTuple):
    """Entry (i, j) is an outlier if its residual is beyond both `lines.rows[i]` and `.cols[j]`."""

    lines: Pair
    falling: Scalar
    multiple: Scalar = _MULTIPLE
    """Of each line's lower quartile. This and the rest are the memory of the rules below."""
    level: Scalar = math.inf
    """The mean of the lines' quantiles; infinite for a schedule, which measures none."""
    squeezed_at: Scalar = math.inf
    slack: Scalar = _SLACK
    smooth: bool = False
    """A stack's measured cutoff has no edge and no slack, so that a layer is continuous in Y."""

    @property
    def influence(self) -> Influence:
        """What thresholding leaves of the residual: Y − X − S."""
        if self.smooth:
            return Influence(Pair(*(_WIDER * side for side in self.lines)), 0.0, "smooth")
        return Influence(self.lines, 0.0)

    def is_down(self, noise: float) -> bool:
        """Whether no further fall will bring outliers to light."""
        scheduled = self.level == math.inf
        floor = _NOISE_FLOOR * noise
        return not self.falling or (scheduled and self.lines.rows.median().item() <= floor)


def uniform(data: Observations, level: Scalar) -> Cutoff:
    """One level for all entries, on a schedule that goes on falling."""
    return Cutoff(data.filled(level), falling=True)


def sparsifying(
    data: Observations, factors: Pair, share: float | None, previous: Cutoff | None = None
) -> Cutoff:
    """The entries in the top `share` of both their row and their column; `measured` if None."""
    if share is None:
        return measured(data, factors, previous)
    quantiles = line_quantiles(data, factors, _LONGEST_SORTED_LINE, 1 - share)
    lines = Pair(*(_JUST_OVER * side for side in quantiles))
    level = _mean(lines)
    if previous is None:
        return Cutoff(lines, falling=False, level=level, slack=_LEAST_SLACK)
    follows, pairs = (
        level < _STILL_FALLING * previous.level,
        zip(lines, previous.lines, strict=True),
    )
    held = Pair(*(choose(follows, new, _approach(new, old, previous.slack)) for new, old in pairs))
    slack = choose(follows, _LEAST_SLACK, previous.slack * _WIDENING)
    return previous._replace(lines=held, level=choose(follows, level, previous.level), slack=slack)


def measured(data: Observations, factors: Pair, previous: Cutoff | None = None) -> Cutoff:
    """A cutoff that falls geometrically, but waits for each row and column to be fitted.

    A line that a cutoff overtakes has all its entries thrown out, and never moves again.
    """
    skip = fitted_shares(data, algebra.rank_of(factors))
    quartiles = _quartiles(data, factors, skip)
    if previous is None:
        lines = Pair(*((_MULTIPLE * side).clamp_min(_LEAST_AT_START) for side in quartiles))
        return Cutoff(lines, True, _MULTIPLE * one_for(data), smooth=data.stacked)
    level = _mean(quartiles)
    multiple, squeezed_at = _next_multiple(previous, level)
    resting = (level >= _GAVE_WAY * squeezed_at) & (multiple == previous.multiple)
    slack = choose(resting & (level > 0), previous.slack * _WIDENING, _SLACK)
    slack = 0.0 if data.stacked else slack
    pairs = zip(quartiles, previous.lines, strict=True)
    lines = Pair(*(_approach(multiple * quartile, old, slack) for quartile, old in pairs))
    lower = torch.cat(lines, -1) < torch.cat(previous.lines, -1)
    fell = number(lower.float().mean(-1, keepdim=True)) > _FALLING_LINES
    return Cutoff(lines, fell | negated(resting), multiple, level, squeezed_at, slack, data.stacked)


def _quartiles(data: Observations, factors: Pair, skip: list[Tensor | float]) -> Pair:
    """A stack's are means of the entries near them, or one would carry all the gradient."""
    if not data.stacked:
        return line_quantiles(data, factors, LINE_SAMPLE, _QUANTILE, skip)
    sides = []
    for residuals, share in zip(data.line_residuals(factors, LINE_SAMPLE), skip, strict=True):
        ordered = sort_rows(residuals.abs())
        count = (ordered == ordered).sum(-1).to(ordered)
        centre, reach = count * level_after(share, _QUANTILE), count * _NEAR + 0.5
        places = torch.arange(ordered.shape[-1], device=data.device) + 0.5
        weights = (reach[..., None] - (places.to(ordered) - centre[..., None]).abs()).relu()
        mean = (weights * ordered.nan_to_num()).sum(-1) / weights.sum(-1).where(count > 0, 1.0)
        sides.append(filled_in(mean.where(count > 0, torch.nan)))
    return Pair(*sides)


def _next_multiple(previous: Cutoff, level: Scalar) -> tuple[Scalar, Scalar]:
    """Squeeze the cutoff when the fit stalls: many outliers just inside it pass for noise.

    If the residuals do not give way they are noise, and the cutoff goes back to where a fit is
    most precise. Returns the multiple, and the level at which the last squeeze ended.
    """
    may_squeeze = (level > 0) & (level < _GAVE_WAY * previous.squeezed_at)
    stalled = level >= _STALLED * previous.level
    fall = root(level / choose(previous.level > 0, previous.level, 1.0))
    eased = previous.multiple / at_least(fall, previous.multiple / _MULTIPLE)
    multiple = choose(stalled, previous.multiple * _SQUEEZE, eased)
    ended = may_squeeze & stalled & (multiple < _LEAST_MULTIPLE)
    squeezed_at = choose(ended | (level == 0), level, previous.squeezed_at)
    return choose(may_squeeze & negated(ended), multiple, _MULTIPLE), squeezed_at


def _mean(lines: Pair) -> Scalar:
    return number(lines.rows.mean(-1, keepdim=True) + lines.cols.mean(-1, keepdim=True)) / 2


def _approach(wanted: Tensor, old: Tensor, slack: Scalar) -> Tensor:
    new = torch.maximum(wanted, _FASTEST_FALL * old).clamp_min(torch.finfo(old.dtype).eps)
    return torch.where((new / old).log().abs() <= slack, old, new)
