"""A few lines of a long matrix, solved on the host to learn which layers the whole of it needs."""

import copy
from dataclasses import dataclass
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra.sampling import spread_indices
from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.observations import Observations
from lrpca.core.data.stack import Stack
from lrpca.core.driver.solve import solve
from lrpca.core.errors import hushed
from lrpca.core.fit import Parts
from lrpca.core.method import takes_stacks
from lrpca.core.prediction import PredictedFit
from lrpca.core.result import fit_of
from lrpca.kernels import Pair
from lrpca.kernels.scalars import beside
from lrpca.network.adaptive.evidence import fits_as_well
from lrpca.network.adaptive.fixed import FixedRank

# Its fewest lines, and its lines for each across. They come in runs, which show their order.
_LINES, _LINES_EACH, _RUN = 2048, 8, 32


@dataclass(frozen=True)
class Pilot:
    network: Any
    data: DenseObservations
    side: int
    picked: Tensor
    """Rows (side 0) or columns of `data`."""
    fit: Parts

    @staticmethod
    def of(network: Any, data: Observations, bound: int | None, times: int) -> "Pilot | None":
        """None unless the long side is at least `times` as long as the pilot would be."""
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
        return Pilot(network, data, side, picked, fit_of(result))

    @property
    def has_no_rank(self) -> bool:
        return isinstance(self.fit, PredictedFit)

    def repeated_on_whole(self) -> Pair | None:
        """The factors of the whole, at the pilot's rank and from as many layers, with no steering.

        None unless the pilot is low rank and noisy, and its lines come out fitted as well again.
        """
        data, fit, across = self.data, self.fit, 1 - self.side
        layers = FixedRank(self.network.initial, self.network.layers, self.network.tail)
        plain = all(map(takes_stacks, (layers.initial, *layers.layers, layers.tail)))
        if not (plain and fit.status == "converged" and fit.shape[across] == data.shape[across]):
            return None
        stack = Stack(data.as_matrix()[None])
        state = layers.init(stack, fit.rank)
        for _ in fit.history[1:]:
            state = layers.step(stack, state)
        factors = Pair(*(side[0] for side in algebra.unscaled(state.factors, stack.gain)))
        own = factors[self.side].index_select(0, beside(data.values, self.picked))
        again = (own @ factors[across].T).detach().cpu()
        given, first = (x.T if self.side else x for x in (fit.given(), fit.low_rank()))
        return algebra.scaled(factors, data.gain) if fits_as_well(given, again, first) else None


def _on_host(network: nn.Module) -> Any:
    """Weights on a device are fetched in one piece, since each fetch is a wait."""
    away = [x for x in chain(network.parameters(), network.buffers()) if not x.is_cpu]
    if not away:
        return network
    parts = torch.cat([x.flatten() for x in away]).cpu().split([x.numel() for x in away])
    fetched = {id(x): part.view(x.shape).to(x.dtype) for x, part in zip(away, parts, strict=True)}
    return copy.deepcopy(network, fetched)
