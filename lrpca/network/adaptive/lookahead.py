"""The feedforward layers queued on a device in one go, with no wait for any of their results.

The verdicts that come between layers are given afterwards. Where one changes the course, such as by
growing the rank, the layers that were run beyond it are thrown away.
"""

from collections.abc import Callable, Iterator, Sequence

from torch import nn

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.observations import Observations
from lrpca.network.adaptive.newton import OwnGrams, needs_own_grams
from lrpca.network.adaptive.state import AdaptiveState, Queued, stillness_after
from lrpca.network.adaptive.statistics import measure_on_device, sample_size


def steps(
    step: Callable[[Observations, AdaptiveState], AdaptiveState],
    layers: nn.ModuleList,
    data: Observations,
    state: AdaptiveState,
    most: int,
) -> Iterator[AdaptiveState]:
    """The states after each of `most` steps. On the CPU, which never waits, nothing is queued."""
    for left in range(most, 0, -1):
        if data.device.type != "cpu" and not _is_queued(state):
            queue, coming = [], list(layers)[state.layer :][:left]
            if coming and state.stage.grew and not state.finished:
                own_grams = needs_own_grams(state.stage.data, state.scaled, state.stats)
                queue = _queue(coming, state, own_grams)
            state = state.but(queue=queue)
        yield (state := step(data, state))


def _is_queued(state: AdaptiveState) -> bool:
    if state.queued_result is None:
        return False
    return state.queue[0].sampled == sample_size(state.stats.clean)


def _queue(layers: Sequence[nn.Module], state: AdaptiveState, own_grams: OwnGrams) -> list[Queued]:
    queue, size = [], sample_size(state.stats.clean)
    data, before, stats, moved = state.stage.data, state.scaled, state.stats, state.moved
    for layer in layers:
        stats = measure_on_device(data, before, stats.clean, size)
        after = layer(data, before, stats, stillness_after(moved, stats.typical), own_grams)
        queue.append(Queued(before, size, stats, after))
        before, moved = after, algebra.rough_distance(after, before)
    return queue
