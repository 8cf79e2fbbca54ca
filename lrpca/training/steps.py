"""The loss of a step's problems. Those of one shape go through the layers together."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from lrpca.core.algebra.sampling import spread_indices
from lrpca.core.method import takes_stacks
from lrpca.core.precision import full_precision
from lrpca.core.split import Split
from lrpca.kernels import Pair
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.covariance import CovarianceNetwork
from lrpca.network.covariance.model import MOST_TAIL
from lrpca.network.exact.fixed import FixedRank
from lrpca.network.plain import in_precision_of
from lrpca.training.boards import PICTURE_SIDE
from lrpca.training.cell_unrolling import unroll
from lrpca.training.objective import (
    Example,
    LossFunction,
    Objective,
    Outcome,
    copy_if_alike,
    squared_errors,
)
from lrpca.training.plan import Loss, Stage, Unrolling
from lrpca.training.planted import PlantedProblem
from lrpca.training.problem import Learner, Problem

# Fewer matrices, or larger ones, are as quick one by one, with the compiled kernels.
_FEWEST_STACKED, _MOST_STACKED_ENTRIES = 4, 256**2


class Problems:
    """A batch. It is no list, so that Lightning leaves their dtypes and devices alone."""

    def __init__(self, problems: Iterable[Problem]) -> None:
        self.all = list(problems)


class ProblemObjective(Objective):
    """For batches of `Problems`. Any module learns from them, as dicts of their true parts."""

    def forward(self, network: nn.Module, batch: Problems, stage: Stage | None) -> Outcome:
        outcomes = [self._outcome(network, group, stage) for group in _alike(batch.all)]
        shares = [outcome.size / len(batch.all) for outcome in outcomes]
        loss, error = (
            torch.stack([(x[k] * share).cpu() for x, share in zip(outcomes, shares, strict=True)])
            for k in (0, 1)
        )
        return Outcome(loss.sum(), error.sum(), len(batch.all))

    def errors_by_layer(self, network: nn.Module, problem: Problem) -> list[Tensor]:
        """The squared error after each layer."""
        batch = _stacked(network, [problem])
        return [squared_errors(x, batch) for x in self.splits(network, batch["Y"], None, True)]

    def example(self, network: nn.Module, batch: Problems, stage: Stage | None) -> Example:
        return super().example(network, _stacked(network, batch.all[:1]), stage)

    def depth(self, network: Any, batch: Problems) -> int:
        return super().depth(network, _stacked(network, batch.all[:1]))

    def _outcome(self, network: Any, problems: list[Problem], stage: Stage | None) -> Any:
        return super().forward(network, _stacked(network, problems), stage)


class SolverObjective(ProblemObjective):
    """For a network with `init` and `step`, or for its covariance layers if `in_part`.

    `whole` is the stage that stands for all of it. Autocast is off, since a layer's residual is
    far smaller than what half precision resolves.
    """

    def __init__(self, loss: LossFunction | Loss, over: str, in_part: bool, whole: Stage) -> None:
        super().__init__(loss, over)
        self.in_part, self.whole = in_part, whole

    def errors_by_layer(self, network: nn.Module, problem: Problem) -> list[Tensor]:
        any_loss = Loss("squared", "last", 1.0)
        return unroll(self._learner(network), problem).losses(self.whole, any_loss)[1]

    @full_precision()
    def example(self, network: nn.Module, batch: Problems, stage: Stage | None) -> Example:
        """A piece of a video is large, so only the lines that a picture shows are built."""
        problem, learner = batch.all[0], self._learner(network)
        last = Stage(depth := (stage or self.whole).last, depth, 0)
        if isinstance(learner, CovarianceNetwork):
            return problem.Y, self._dense(network, [problem], last)[-1]
        rows, cols = (spread_indices(length, PICTURE_SIDE) for length in problem.Y.shape)
        ((left, right),) = Unrolling(learner, problem).estimates(last)
        X, Y = left.cpu()[rows] @ right.cpu()[cols].T, problem.Y[rows[:, None], cols]
        Y = Y if problem.mask is None else Y.where(problem.mask[rows[:, None], cols], torch.nan)
        return Y, Split(X, Y - X)

    def held_fixed(self, network: Any, stage: Stage, depth: int) -> list[nn.Parameter]:
        if not self.in_part:
            return []  # They ran with no gradient.
        earlier = [network.covariance.initial, *network.covariance.layers][: stage.first]
        return [weights for layer in earlier for weights in layer.parameters()]

    def inherit(self, network: Any, stage: Stage, depth: int) -> None:
        layers, tail = self._learner(network).layers, self._learner(network).tail
        if stage.adds_layer and stage.last > 1:
            copy_if_alike(layers[stage.last - 2], layers[stage.last - 1])
        elif self.in_part and tail is not None and stage.first > len(layers) > 0:
            copy_if_alike(layers[-1], tail)

    @full_precision()
    def _outcome(self, network: Any, problems: list[Problem], stage: Stage | None) -> Outcome:
        stage = stage or self.whole
        if isinstance(self.loss, Loss) and self.loss.kind != "parts":
            losses, errors = step_losses(self._learner(network), problems, stage, self.loss)
            return Outcome(losses.mean(), errors.sqrt().mean(), len(problems))
        splits = self._dense(network, problems, stage)
        return self.judged(splits, _stacked(network, problems, splits[0].low_rank.dtype))

    def _learner(self, network: Any) -> Learner:
        learner: Learner = network.covariance if self.in_part else network
        return learner

    def _dense(self, network: Any, problems: list[Problem], stage: Stage) -> list[Split]:
        """A state has only factors, so its sparse part is the whole residual."""
        learner = self._learner(network)
        if isinstance(learner, CovarianceNetwork):
            Y = _stacked(network, problems)["Y"]
            depth = min(max(stage.last, 1), len(learner.layers) + MOST_TAIL)
            return learner.splits(Y, depth, every_layer=True)[min(max(stage.first, 1), depth) - 1 :]
        each = [Unrolling(learner, problem).estimates(stage) for problem in problems]
        stacks = [
            torch.stack([x.rows @ x.cols.T for x in layer]) for layer in zip(*each, strict=True)
        ]
        Y = _stacked(network, problems, stacks[0].dtype)["Y"]
        return [Split(X, (Y - X).masked_fill(Y.isnan(), 0)) for X in stacks]


def step_losses(
    network: Learner, problems: Sequence[Problem], stage: Stage, loss: Loss
) -> tuple[Tensor, Tensor]:
    """The loss of each problem and its squared error at the last layer, in no set order."""
    found = []
    for group in _alike(problems):
        learner, group = _together(network, group) or (network, group)
        for problem in group:
            own, errors = unroll(learner, problem).losses(stage, loss)
            found.append((own.reshape(-1), errors[-1].detach().reshape(-1)))
    losses, last_errors = map(torch.cat, zip(*found, strict=True))
    return losses, last_errors


def _alike(problems: Sequence[Problem]) -> Iterable[list[Problem]]:
    groups = defaultdict(list)
    for x in problems:
        further = x.further if isinstance(x, PlantedProblem) else 0
        groups[type(x), x.Y.shape, x.Y.dtype, x.rank, further].append(x)
    return groups.values()


def _together(network: Any, problems: list[Any]) -> tuple[Learner, list[Problem]] | None:
    """Alike problems as one with a leading axis, and the layers to run it, if there are such."""
    first = problems[0]
    if isinstance(network, CovarianceNetwork):
        names = ("Y", "clean", "deviations")
        stacks = {name: torch.stack([getattr(x, name) for x in problems]) for name in names}
        return network, [replace(first, **stacks)]
    if type(network) is AdaptiveNetwork:  # Its own steps read values, to find the rank.
        network = FixedRank(network.initial, network.layers, network.tail)
    parts = (network, network.initial, *network.layers, network.tail)
    if not (
        len(problems) >= _FEWEST_STACKED
        and first.Y.numel() <= _MOST_STACKED_ENTRIES
        and first.Y.dtype in (torch.float32, torch.float64)
        and first.rank is not None
        and type(first).squared_error is Problem.squared_error
        and all(part is None or takes_stacks(part) for part in parts)
    ):
        return None
    Y = torch.stack([x.Y if x.mask is None else x.Y.where(x.mask, torch.nan) for x in problems])
    width = max(x.truth.rows.shape[1] for x in problems)
    sides = zip(*(x.truth for x in problems), strict=True)
    truth = (
        torch.stack([pad(x.double(), (0, width - x.shape[1])) for x in side]) for side in sides
    )
    return network, [Problem(Y, Pair(*truth), first.rank)]


def _stacked(
    network: nn.Module, problems: list[Problem], dtype: torch.dtype | None = None
) -> dict[str, Tensor]:
    """On the network's device, and by default in its precision."""
    items, device = [problem.as_item() for problem in problems], next(network.parameters()).device
    stacks = {name: torch.stack([item[name] for item in items]).to(device) for name in items[0]}
    return {k: x.to(dtype) if dtype else in_precision_of(network, x) for k, x in stacks.items()}
