"""The one stopping loop, for a matrix in memory, in blocks or in shards, and for a stack."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple

from lrpca.core.data.votes import every
from lrpca.core.fit import Record, Status
from lrpca.kernels.scalars import Scalar, choose

# A fit has settled when this many steps in a row move it by this share of its statistical error.
_STILL_STEPS, _STILL_SHARE = 2, 0.03

Progress = Callable[[Record], None]


class Step(NamedTuple):
    """What the loop knows of an estimate. Sizes are root mean squares over the entries."""

    rank: int
    noise: Scalar
    """In the input's units."""
    size: Scalar
    moved: Scalar
    """The distance from the estimate before."""
    error: float = 0.0
    """The error that the noise alone would leave in a fit of this rank."""
    rounding: float = 0.0
    """The move that rounding alone can cause."""
    is_final: bool = False
    """Whether the method has settled by a measure of its own."""


class Verdict(NamedTuple):
    status: Status
    complaint: str | None = None
    """What to warn of, as the rest of a sentence about the method."""


class Run(ABC):
    """A method at work on one matrix. Each question is about its latest estimate."""

    remedy = "raise max_iter or tol"
    """For a run that reaches its limit of steps."""

    def __init__(self, progress: Progress | None, started: float | None = None) -> None:
        self.progress, self.started = progress, started or time.perf_counter()
        self.history: list[Record] = []

    def iterate(self, most: int) -> Verdict:
        """Step until the estimate is exact, has settled or is not finite, or `most` are up."""
        still = 0
        for step in self.steps(most):
            if step is None:
                return Verdict("diverged", "diverged; the result is its last finite estimate")
            self.record(step)
            if self.is_exact(last=step.is_final or len(self.history) > most):
                return Verdict("exact")
            if step.is_final:
                return self.judge_settled(by_itself=True)
            is_still = every(step.moved <= max(_STILL_SHARE * step.error, step.rounding))
            still = still + 1 if is_still and self.may_settle() else 0
            if still == _STILL_STEPS:
                return self.judge_settled(by_itself=False)
        return Verdict("max_iter", f"had not converged after {most} iterations; {self.remedy}")

    def record(self, step: Step) -> None:
        change = step.moved / choose(step.size > 0, step.size, math.inf)
        seconds = time.perf_counter() - self.started
        self.history.append(Record(len(self.history), step.rank, change, step.noise, seconds))
        if self.progress is not None:
            self.progress(self.history[-1])

    @abstractmethod
    def steps(self, most: int) -> Iterator[Step | None]:
        """The initial estimate and `most` more. None stands for one that is not finite."""

    @abstractmethod
    def is_exact(self, last: bool) -> bool:
        """The verdict of `audit`. Unless it is the `last`, an estimate that would fail can wait."""

    def may_settle(self) -> bool:
        """False while there is more to do although the estimate stands still."""
        return True

    @abstractmethod
    def judge_settled(self, by_itself: bool) -> Verdict:
        """Of an estimate that is not exact. `by_itself`: the method ended the run, not the loop."""
