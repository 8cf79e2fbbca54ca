"""A method at work on a stack. A matrix leaves it when it is exact, has settled or goes astray."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, is_dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.copies import copy_as
from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.stack import Stack
from lrpca.core.data.votes import StackVotes, mostly, some
from lrpca.core.driver import audit
from lrpca.core.driver.loop import Step
from lrpca.core.driver.run import MatrixRun
from lrpca.core.fit import Fit, Record, Status
from lrpca.core.residuals.noise import noise_of
from lrpca.kernels import Pair
from lrpca.kernels.scalars import Scalar, beside

T = TypeVar("T")


@dataclass(frozen=True)
class StackFit(Fit):
    """Of matrices that left a stack together. Its single values describe the worst."""

    records: tuple[Record, ...]
    """With a change and a noise for each matrix."""

    def history_of(self, index: int) -> tuple[Record, ...]:
        return _history(self.records, lambda each: each[index])

    def member(self, index: int) -> Fit:
        """One matrix, with the noise that scores it in the stack."""
        pairs = (self.factors, self.resolution, self._noise_terms)
        factors, resolution, noise = (Pair(x.rows[index], x.cols[index]) for x in pairs)
        data, history = DenseObservations(self.data.as_matrix()[index]), self.history_of(index)
        fit = Fit(factors, self.status, history[-1].noise, resolution, history, self.backend, data)
        vars(fit)["_noise_terms"] = noise
        return fit


def _history(records: tuple[Record, ...], pick: Any) -> tuple[Record, ...]:
    return tuple(
        x._replace(change=pick(x.change).item(), noise=pick(x.noise).item()) for x in records
    )


class StackRun(MatrixRun):
    """Its figures are on the host, with one for each matrix that is still in the stack.

    It gives up the last few once they have under `fewest` entries.
    """

    method: Any

    def __init__(
        self, method: Any, data: Stack, rank: int | None, tol: float | None, fewest: int
    ) -> None:
        super().__init__(method, data, rank, tol, None)
        assert isinstance(data.votes, StackVotes)
        self.votes, self.fewest = data.votes, fewest
        self.places = torch.arange(len(data.values), device="cpu")
        self.fits: list[tuple[Tensor, StackFit]] = []
        """The answers, with their places in the stack as it came."""
        self.outvoted = self.places[:0]
        """The places of those that left with no answer, and might find one in another stack."""

    def steps(self, most: int) -> Iterator[Step]:
        method = self.method
        for step in range(most + 1):
            self.state = (
                method.step(self.data, self.state) if step else method.init(self.data, self.rank)
            )
            size, moved, noise, self.settled = method.gauge(self.state)
            self._move_to(self.state.factors, size, noise)
            yield Step(algebra.rank_of(self.factors), noise * self.data.unit, size, moved)

    def is_exact(self, last: bool) -> bool:
        """Lets go of those that are done, and says whether that was all of them."""
        astray, close = self.votes.astray, self._is_worth_auditing(last)
        leaving = astray
        if last or mostly(close | self.settled | astray):
            if some(close := close & ~astray):
                exact = close & audit.is_exact(*self._in_one_unit())
                leaving = leaving | self._answer("exact", exact)
            leaving = leaving | self._answer("converged", self.settled & ~leaving)
        outvoted, rest = self.votes.outvoted, (~leaving)[:, 0].nonzero()[:, 0]
        if is_over := len(rest) * math.prod(self.data.shape) < self.fewest:
            outvoted = outvoted | ~leaving
        self.outvoted = torch.cat([self.outvoted, self.places[outvoted[:, 0]]])
        if some(leaving) and not is_over:
            whole = (self.data, self.state, self.places, self.history)
            self.data, self.state, self.places, self.history = take(whole, rest)
            self.votes.reset(len(rest))
        return is_over

    def may_settle(self) -> bool:
        return False

    def _answer(self, status: Status, earned: Scalar) -> Scalar:
        """Keep the estimates that have `earned` this status, if the method lets them stand."""
        if not some(earned):
            return earned
        stands = earned & self.method.stands(self.state, status == "exact")
        if not some(stands):
            return earned
        whole = (self.data, self.factors, self.resolution(), self.places, self.history)
        data, factors, resolution, places, history = take(whole, stands[:, 0].nonzero()[:, 0])
        records = (*history[:-1], history[-1]._replace(noise=noise_of(data, factors) * data.unit))
        root, worst = beside(factors.rows, data.unit.sqrt()), _history(records, torch.max)
        factors = Pair(*(factor * root[..., None] for factor in factors))
        resolution = Pair(*(side * root for side in resolution))
        found = (factors, status, worst[-1].noise, resolution, worst, data.backend, data, records)
        self.fits.append((places, StackFit(*found)))
        return earned


def take(whole: T, index: Tensor) -> T:
    """Some matrices, in their order, of all that is nested in `whole`."""
    taken: dict[int, Any] = {}
    indices = {index.device: index}

    def pick(part: Any) -> Any:
        if id(part) not in taken:  # Views of the data share their tensors, and go on sharing them.
            taken[id(part)] = picked(part)
        return taken[id(part)]

    def picked(part: Any) -> Any:
        if isinstance(part, Tensor):
            if len(part) == len(index):
                return part
            if part.device not in indices:
                indices[part.device] = beside(part, index)
            return part.index_select(0, indices[part.device])
        if isinstance(part, Stack):
            return part.taken(pick)
        if isinstance(part, tuple | list):
            return getattr(part, "_make", type(part))(map(pick, part))
        if is_dataclass(part):
            return copy_as(type(part), part, **{k: pick(x) for k, x in vars(part).items()})
        return part

    found: T = pick(whole)
    return found
