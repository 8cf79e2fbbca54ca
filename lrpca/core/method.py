"""What every method is, learned or classical: `init` and `step` over a typed state."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

from torch import Tensor, nn

from lrpca.core.data.observations import Observations
from lrpca.core.prediction import Prediction
from lrpca.kernels import Pair
from lrpca.kernels.scalars import Scalar


@dataclass(frozen=True)
class State:
    """The estimate is `factors.rows @ factors.cols.T`. Methods add fields in a subclass."""

    factors: Pair
    """L, of m × r, and R, of n × r."""


StateT = TypeVar("StateT", bound=State)


def checked(state: StateT) -> StateT:
    """What a method's `init` or `step` returned, if it has the right form."""
    if not isinstance(factors := getattr(state, "factors", None), Pair):
        got = type(state).__name__ + ("" if factors is None else f" of a {type(factors).__name__}")
        raise TypeError(
            f"init and step must return a State, such as State(Pair(left, right)); got a {got}"
        )
    return state


class Method(nn.Module, ABC, Generic[StateT]):
    """All that the driver asks of a method. The driver owns stopping, history and the status.

    A method keeps no state of a run, so one instance serves any number of calls at once.
    """

    needs_rank: ClassVar[bool] = True
    """If False, `init` may get None for the rank."""
    takes_missing: ClassVar[bool] = False
    """Whether it allows for entries that are not observed."""
    takes_entry_lists: ClassVar[bool] = False
    """Whether it takes a sparse matrix, as a list of the observed entries."""
    takes_complex: ClassVar[bool] = False
    """Whether it suits an `Embedding`, by thresholding the two parts of an entry together."""
    fused: ClassVar[bool] = False
    """Whether its passes are `Observations.sweep`, and so run on the kernel of that backend."""
    shrinks: ClassVar[bool] = False
    """Whether it biases the estimate on purpose, so that it need not be a stationary robust fit."""
    learnable: ClassVar[Mapping[str, float]] = {}
    """The positive settings that `Unrolled` can learn, each with its start in place of None."""

    default_max_iter: int = 100
    """The most steps, unless the caller gives `max_iter`."""
    depth: int | None = None
    """The number of steps that exist, if that is finite."""

    @abstractmethod
    def init(self, data: Observations, rank: int | None) -> StateT:
        """The first estimate. `data` is scaled so that a typical entry is 1."""

    @abstractmethod
    def step(self, data: Observations, state: StateT) -> StateT:
        """The estimate after one more iteration or layer."""

    def steps(self, data: Observations, state: StateT, most: int) -> Iterator[StateT]:
        """The states after each of `most` steps. A method may work ahead of the one it yields."""
        for _ in range(most):
            yield (state := self.step(data, state))

    def may_settle(self, state: StateT, noise: float) -> bool:
        """False while the method has more to do although its estimate stands still.

        For instance, a falling threshold may not yet have come down to the outliers.
        """
        return True

    def is_finished(self, state: StateT) -> bool:
        """True if the method has settled by a measure of its own, and should not step again."""
        return False

    def is_cut_short(self, state: StateT) -> bool:
        """True if it finished unsettled, at a limit of its own. The status is then "max_iter"."""
        return False

    def prediction(self, state: StateT) -> Prediction | None:
        """An estimate of each cell that ends the run, if the method found no low rank."""
        return None

    def units(self, state: StateT) -> Pair | None:
        """Gains that bring the rows and columns to one unit, if the method looks for them.

        The tolerance then holds under those gains, so that large columns cannot hide small ones.
        """
        return None

    def check_unrollable(self, learn: Sequence[str]) -> None:
        """Raise ValueError if `Unrolled` cannot run it as it is set, or learn these settings."""

    def estimate(self, data: Observations, state: StateT) -> Tensor:
        """The low-rank part as a whole matrix, for `Unrolled`."""
        return state.factors.rows @ state.factors.cols.mT

    def sparse(self, data: Observations, state: StateT) -> Tensor:
        """Its own sparse part, for `Unrolled`. A method that tells of none leaves the residual."""
        return data.residual(state.factors)


class Gauge(NamedTuple):
    """What a method knows of each estimate in a stack, on the host. Sizes are root mean squares."""

    size: Scalar
    moved: Scalar
    noise: Scalar
    has_settled: Scalar


class SolvesStacks(ABC):
    """A method whose `init` and `step` also run on a `Stack`, and put each decision to a vote."""

    @abstractmethod
    def suits_stack(self, shape: tuple[int, int], rank: int | None) -> bool: ...

    @abstractmethod
    def gauge(self, state: Any) -> Gauge: ...

    @abstractmethod
    def stands(self, state: Any, exact: bool) -> Scalar:
        """Of estimates that are exact, or have settled: whether one alone would stop there."""


def takes_stacks(module: nn.Module) -> bool:
    """Whether its class says so. A subclass that redefines what is computed must say so again."""
    for kind in type(module).__mro__:
        if "takes_stacks" in vars(kind):
            return bool(vars(kind)["takes_stacks"])
        if any(callable(x) for name, x in vars(kind).items() if name not in ("__init__", "config")):
            break
    return False
