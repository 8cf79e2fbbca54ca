"""A few lines of a long matrix, solved on the host to learn which layers the whole of it needs."""

import copy
from dataclasses import dataclass
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra import regression
from lrpca.core.algebra.sampling import spread_indices
from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.observations import Observations
from lrpca.core.data.stack import Stack
from lrpca.core.driver.solve import solve
from lrpca.core.errors import hushed
from lrpca.core.method import takes_stacks
from lrpca.core.prediction import PredictedFit
from lrpca.core.residuals.scores import OUTLIER_SCORE
from lrpca.core.result import fit_of
from lrpca.kernels import Pair
from lrpca.kernels.reference.peak import GAUSSIAN_MEDIAN
from lrpca.kernels.scalars import beside
from lrpca.network.adaptive.evidence import fits_as_well
from lrpca.network.exact.fixed import FixedRank

# Its fewest lines, and its lines for each across. They come in runs, which show their order.
_LINES, _LINES_EACH, _RUN = 2048, 8, 32
# Lines that start from the preview's factor are near their answer.
_TAIL_LAYERS = 4
# Of the search for a short line's fit: its starts, and the entries that it holds at once.
_STARTS, _ENTRIES_AT_ONCE = 24, 1 << 20


@dataclass(frozen=True)
class Preview:
    network: Any
    data: DenseObservations
    side: int
    picked: Tensor
    """Rows (side 0) or columns of `data`."""
    fit: Any

    @staticmethod
    def of(network: Any, data: Observations, bound: int | None, times: int) -> "Preview | None":
        """None unless the long side is at least `times` as long as the preview would be."""
        side = int(data.shape[0] < data.shape[1])
        size = max(_LINES, _LINES_EACH * data.shape[1 - side])
        if data.shape[side] < times * size or not isinstance(data, DenseObservations):
            return None
        starts = spread_indices(data.shape[side] // _RUN, size // _RUN) * _RUN
        picked = (starts[:, None] + torch.arange(_RUN, device="cpu")).flatten()
        lines = data.whole_lines(beside(data.values, picked), side).detach().cpu()
        seen = lines == lines
        lines, picked = lines[seen.any(1)][:, seen.any(0)], picked[seen.any(1)]
        if not lines.numel():
            return None
        with hushed(), torch.no_grad():
            rank = bound and min(bound, *lines.shape)
            result = solve(_on_host(network), lines.T if side else lines, rank)
        return Preview(network, data, side, picked, fit_of(result))

    @property
    def has_no_rank(self) -> bool:
        return isinstance(self.fit, PredictedFit)

    def extended(self) -> Pair | None:
        """The factors of the whole: each line fitted to the preview's, then a few of the tail.

        None unless the preview is low rank and noisy, and its lines come out fitted as well again.
        """
        data, fit, side = self.data, self.fit, self.side
        same_width = fit.shape[1 - side] == data.shape[1 - side]
        if not (same_width and fit.status == "converged" and takes_stacks(self.network.tail)):
            return None
        matrix, given, first = (
            x.T if side else x for x in (data.as_matrix(), fit.given(), fit.low_rank())
        )
        noise = regression.median_size((given - first).T)
        basis, gain = (
            beside(matrix, x) for x in (fit.factors[1 - side] / noise[:, None], 1 / noise)
        )
        stack = Stack((matrix * gain)[None])
        start = Pair(_fitted(stack.values[0], basis)[None], basis[None])
        layers = FixedRank(self.network.initial, nn.ModuleList(), self.network.tail)
        state = layers.starting(stack, algebra.scaled(start, stack.gain))
        for _ in range(_TAIL_LAYERS):
            state = layers.step(stack, state)
        long, short = (x[0] for x in algebra.unscaled(state.factors, stack.gain))
        factors = Pair(long, short / gain[:, None])
        again = long.index_select(0, beside(long, self.picked)) @ factors.cols.T
        if not fits_as_well(given, again.detach().cpu(), first):
            return None
        return algebra.scaled(factors.swap() if side else factors, data.gain)


def _fitted(lines: Tensor, basis: Tensor) -> Tensor:
    """Their noise has a median size of 1. Short lines can lock on outliers, so get a search."""
    fitted = regression.cauchy_fit(lines, basis)
    if len(basis) > regression.SHORT_LINE:
        return fitted
    step, window = _ENTRIES_AT_ONCE // len(basis), OUTLIER_SCORE / GAUSSIAN_MEDIAN
    parts = zip(lines.split(step), fitted.split(step), strict=True)
    return torch.cat([regression.consensus_fit(y, basis, z, window, _STARTS) for y, z in parts])


def _on_host(network: nn.Module) -> Any:
    """Weights on a device are fetched in one piece, since each fetch is a wait."""
    away = [x for x in chain(network.parameters(), network.buffers()) if not x.is_cpu]
    if not away:
        return network
    parts = torch.cat([x.flatten() for x in away]).cpu().split([x.numel() for x in away])
    fetched = {id(x): part.view(x.shape).to(x.dtype) for x, part in zip(away, parts, strict=True)}
    return copy.deepcopy(network, fetched)
