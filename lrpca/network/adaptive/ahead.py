"""The feedforward layers queued on a device in one go, with no wait for any of their results.

The verdicts that come between layers are given afterwards. Where one changes the course, such as by
growing the rank, the layers that were run beyond it are thrown away.
"""

from collections.abc import Sequence
from typing import NamedTuple

from torch import nn

from lrpca.core import factors as algebra
from lrpca.kernels import Pair
from lrpca.network.adaptive.calibration import Calibration, measure, sample_size
from lrpca.network.adaptive.newton import Short, short_lines
from lrpca.network.adaptive.stage import AdaptiveState, calm_after


class Outcome(NamedTuple):
    before: Pair
    sampled: int
    """The entries of each line that were measured."""
    measured: Calibration
    after: Pair

    def follows(self, state: AdaptiveState) -> bool:
        return self.before is state.working and self.sampled == sample_size(state.measured.clean)


def run_ahead(layers: Sequence[nn.Module], state: AdaptiveState) -> list[Outcome]:
    if not layers or state.finished:
        return []
    return _queue(layers, state, short_lines(state.view, state.working, state.measured))


def _queue(layers: Sequence[nn.Module], state: AdaptiveState, short: Short) -> list[Outcome]:
    outcomes, size = [], sample_size(state.measured.clean)
    before, measured, moved = state.working, state.measured, state.moved
    for layer in layers:
        measured = measure(state.view, before, measured.clean, size)
        after = layer(state.view, before, measured, calm_after(moved, measured.typical), short)
        outcomes.append(Outcome(before, size, measured, after))
        before, moved = after, algebra.rough_distance(after, before)
    return outcomes
