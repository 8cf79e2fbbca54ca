"""The size beyond which a residual is an outlier: the papers' rules, and one that needs no tuning.

The papers set it from the truth's incoherence or its share of outliers, which users do not know.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.observations import Observations
from lrpca.core.residuals.lines import fitted_shares, line_quantiles
from lrpca.kernels import Influence, Pair

# Residuals drawn from each line: enough for a quartile, at a cost that does not grow with the line.
LINE_SAMPLE = 64
# The lower quartile is a clean entry even if half the line is corrupt. Eight of them are 2.5
# deviations of a clean Gaussian line.
_QUANTILE, _MULTIPLE = 0.25, 8.0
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
    falling: bool
    multiple: float = _MULTIPLE
    """Of each line's lower quartile. This and the rest are the memory of the rules below."""
    level: float = math.inf
    """The mean of the lines' quantiles; infinite for a schedule, which measures none."""
    squeezed_at: float = math.inf
    slack: float = _SLACK

    @property
    def hard(self) -> Influence:
        """What hard thresholding leaves of the residual: Y − X − S."""
        return Influence(self.lines, 0.0)

    def is_down(self, noise: float) -> bool:
        """Whether no further fall will bring outliers to light."""
        scheduled = self.level == math.inf
        floor = _NOISE_FLOOR * noise
        return not self.falling or (scheduled and self.lines.rows.median().item() <= floor)


def uniform(data: Observations, level: float | Tensor) -> Cutoff:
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
    if previous is None or level < _STILL_FALLING * previous.level:
        return Cutoff(lines, falling=False, level=level, slack=_LEAST_SLACK)
    pairs = zip(lines, previous.lines, strict=True)
    held = Pair(*(_approach(new, old, previous.slack) for new, old in pairs))
    return previous._replace(lines=held, slack=previous.slack * _WIDENING)


def measured(data: Observations, factors: Pair, previous: Cutoff | None = None) -> Cutoff:
    """A cutoff that falls geometrically, but waits for each row and column to be fitted.

    A line that a cutoff overtakes has all its entries thrown out, and never moves again.
    """
    skip = fitted_shares(data, algebra.rank_of(factors))
    quartiles = line_quantiles(data, factors, LINE_SAMPLE, _QUANTILE, skip)
    if previous is None:
        lines = Pair(*((_MULTIPLE * side).clamp_min(_LEAST_AT_START) for side in quartiles))
        return Cutoff(lines, falling=True)
    level = _mean(quartiles)
    multiple, squeezed_at = _next_multiple(previous, level)
    resting = level >= _GAVE_WAY * squeezed_at and multiple == previous.multiple
    slack = previous.slack * _WIDENING if resting and level > 0 else _SLACK
    pairs = zip(quartiles, previous.lines, strict=True)
    lines = Pair(*(_approach(multiple * quartile, old, slack) for quartile, old in pairs))
    fell = (torch.cat(lines) < torch.cat(previous.lines)).float().mean().item() > _FALLING_LINES
    return Cutoff(lines, fell or not resting, multiple, level, squeezed_at, slack)


def _next_multiple(previous: Cutoff, level: float) -> tuple[float, float]:
    """Squeeze the cutoff when the fit stalls: many outliers just inside it pass for noise.

    If the residuals do not give way they are noise, and the cutoff goes back to where a fit is
    most precise. Returns the multiple, and the level at which the last squeeze ended.
    """
    if not 0 < level < _GAVE_WAY * previous.squeezed_at:
        return _MULTIPLE, previous.squeezed_at if level else 0.0
    if level < _STALLED * previous.level:
        eased = previous.multiple * math.sqrt(previous.level / level)
        return min(eased, _MULTIPLE), previous.squeezed_at
    if previous.multiple * _SQUEEZE < _LEAST_MULTIPLE:
        return _MULTIPLE, level
    return previous.multiple * _SQUEEZE, previous.squeezed_at


def _mean(lines: Pair) -> float:
    return (lines.rows.mean() + lines.cols.mean()).item() / 2


def _approach(wanted: Tensor, old: Tensor, slack: float) -> Tensor:
    new = torch.maximum(wanted, _FASTEST_FALL * old).clamp_min(torch.finfo(old.dtype).eps)
    return torch.where((new / old).log().abs() <= slack, old, new)
