"""What is trained when, and against which loss."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.embedding import Embedding
from lrpca.core.data.stack import Stack
from lrpca.core.method import State, checked
from lrpca.kernels import Pair
from lrpca.kernels.scalars import per_matrix
from lrpca.network.unfolded import UnfoldedNetwork
from lrpca.training.problem import Learner, Problem


def require_count(name: str, value: object, least: int = 0) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, got {value!r}")


def require_positive(name: str, value: object) -> None:
    if not (isinstance(value, int | float) and value > 0):
        raise ValueError(f"{name} must be above 0, got {value!r}")


def require_choice(name: str, value: object, *choices: str) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, got {value!r}")


@dataclass(frozen=True)
class LayerFit:
    """The config group `fit`; configs/fit/layerwise.yaml explains each key."""

    stage_steps: int
    joint_steps: int
    window: int | None
    inherit: bool
    batch: int
    learning_rate: float

    def __post_init__(self) -> None:
        require_count("fit.stage_steps", self.stage_steps)
        require_count("fit.joint_steps", self.joint_steps)
        require_count("fit.batch", self.batch, 1)
        if self.window is not None:
            require_count("fit.window", self.window, 1)
        require_positive("fit.learning_rate", self.learning_rate)


@dataclass(frozen=True)
class TailFit:
    """The config group `tail`: by gradient for `steps` steps, then by search of any `grid`."""

    layers: int
    steps: int = 0
    grid: dict[str, list[float]] | None = None
    problems: int = 20

    def __post_init__(self) -> None:
        require_count("tail.layers", self.layers, 1)
        require_count("tail.steps", self.steps)
        require_count("tail.problems", self.problems, 1)


@dataclass(frozen=True)
class Loss:
    """The config section `loss`; configs/train.yaml explains each key."""

    kind: Literal["squared", "log", "parts"]
    over: Literal["last", "all"]
    floor: float

    def __post_init__(self) -> None:
        require_choice("loss.kind", self.kind, "squared", "log", "parts")
        require_choice("loss.over", self.over, "last", "all")
        if not (isinstance(self.floor, int | float) and self.floor > 0):
            raise ValueError(f"loss.floor must be above 0, got {self.floor!r}")

    def __call__(self, squared_errors: list[Tensor]) -> Tensor:
        errors = torch.stack(squared_errors if self.over == "all" else squared_errors[-1:])
        return ((errors + self.floor**2).log10() / 2 if self.kind == "log" else errors).mean(0)


class Stage(NamedTuple):
    """Layers `first` to `last` learn for `steps` steps. Layer 0 is the initial one."""

    first: int
    last: int
    steps: int
    adds_layer: bool = False

    def rate_at(self, step: int) -> float:
        """The share of the learning rate: a cosine from 1 towards 0."""
        return (1 + math.cos(math.pi * step / self.steps)) / 2


def layer_stages(depth: int, steps: int, window: int | None) -> list[Stage]:
    """Stage k adds layer k, and trains the `window` deepest layers so far."""
    return [Stage(max(0, k + 1 - (window or depth)), k, steps, True) for k in range(depth)]


def plan_stages(network: Learner, fit: LayerFit, tail: TailFit) -> list[Stage]:
    """One stage for each layer, one for the tail, and one for all together, as far as asked for."""
    deepest = len(network.layers)
    stages = layer_stages(deepest + 1, fit.stage_steps, fit.window)
    if network.tail is not None and tail.steps:
        stages.append(Stage(deepest + 1, deepest + tail.layers, tail.steps))
        deepest += tail.layers
    stages.append(Stage(0, deepest, fit.joint_steps))
    return [stage for stage in stages if stage.steps]


class Unrolling:
    """A network on a problem, layer by layer and with no stopping rule.

    A real problem may have a leading batch axis, and then marks its gaps by NaN.
    """

    def __init__(self, network: UnfoldedNetwork[Any], problem: Problem) -> None:
        self.network, self.problem = network, problem
        device = next(network.parameters()).device
        mask = None if problem.mask is None else problem.mask.to(device)
        self.data: DenseObservations
        if problem.Y.ndim == 3:
            self.data = Stack(problem.Y.to(device))
        elif problem.Y.is_complex():
            self.data = Embedding.of(problem.Y.to(device), mask)
        else:
            self.data = DenseObservations(problem.Y.to(device), mask)
        self.rank = problem.rank and problem.rank * (1 + problem.Y.is_complex())

    def advance(self, state: State | None, layers: int) -> Iterator[State]:
        """The states after each of the next `layers` layers. None stands before the initial one."""
        for _ in range(layers):
            if state is None:
                state = self.network.init(self.data, self.rank)
            else:
                state = self.network.step(self.data, state)
            yield checked(state)

    @torch.no_grad()
    def skip(self, layers: int) -> State | None:
        """The state after the first `layers` layers, which then do not learn."""
        return [None, *self.advance(None, layers)][-1]

    def factors(self, state: State) -> Pair:
        """In the problem's units. For a complex one, of the matrix whose embedding is nearest."""
        left, right = (factor.double() for factor in state.factors)
        if isinstance(self.data, Embedding):
            left, right = (torch.complex(*factor.chunk(2)) for factor in (left, right))
            left, right = left / (2 * self.data.phase), right.conj()
        return Pair(left * per_matrix(self.data.unit), right)

    def estimates(self, stage: Stage) -> list[Pair]:
        """The factors after each of the stage's layers."""
        states = self.advance(self.skip(stage.first), stage.last + 1 - stage.first)
        return [self.factors(state) for state in states]

    def squared_error(self, state: State) -> Tensor:
        return self.problem.squared_error(self.factors(state))

    def losses(self, stage: Stage, loss: Loss) -> tuple[Tensor, list[Tensor]]:
        """The loss of the stage's layers, and the squared error after each."""
        errors = [self.problem.squared_error(factors) for factors in self.estimates(stage)]
        return loss(errors), errors
