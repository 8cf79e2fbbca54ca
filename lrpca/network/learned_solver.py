"""A classical solver as a network: each iteration is a layer, with settings of its own."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from lrpca.core.copies import copy_as
from lrpca.core.data.observations import Observations
from lrpca.core.method import Method, State, takes_stacks
from lrpca.kernels.scalars import beside


@dataclass(frozen=True)
class LearnedState(State):
    own: State
    """The solver's."""
    layer: int = 0


class LearnedSolver(Method[LearnedState]):
    """Layer k is `solver.step` with each learned setting at exp(`log_values[name][k]`)."""

    takes_stacks = True

    def __init__(self, solver: Method[Any], depth: int, learn: list[str]) -> None:
        super().__init__()
        name = type(solver).__name__
        if not takes_stacks(solver):
            raise ValueError(
                f"{name} cannot be unrolled, since its steps read values or take one matrix at a "
                "time. ScaledGD, GD, ManifoldGD, AltProj, AccAltProj and PCP can; a class of your "
                "own says that it can with takes_stacks = True"
            )
        for setting in learn:
            if setting not in solver.learnable:
                others = ", ".join(solver.learnable) or "nothing"
                raise ValueError(
                    f"{name} cannot learn {setting!r}; it can learn {others}. A count, a switch, "
                    "or a value that is only compared with has no gradient"
                )
        solver.check_unrollable(learn)
        self.solver, self.takes_complex = solver, solver.takes_complex  # type: ignore[misc]
        starts = {key: getattr(solver, key) or solver.learnable[key] for key in learn}
        self.log_values = nn.ParameterDict(
            {key: torch.full((depth,), math.log(start)) for key, start in starts.items()}
        )

    def init(self, data: Observations, rank: int | None) -> LearnedState:
        first = self._at(0, data).init(data, rank)
        return LearnedState(first.factors, first)

    def step(self, data: Observations, state: LearnedState) -> LearnedState:
        after = self._at(state.layer, data).step(data, state.own)
        return LearnedState(after.factors, after, state.layer + 1)

    def estimate(self, data: Observations, state: LearnedState) -> Tensor:
        return self._at(state.layer - 1, data).estimate(data, state.own)

    def sparse(self, data: Observations, state: LearnedState) -> Tensor:
        return self._at(state.layer - 1, data).sparse(data, state.own)

    def _at(self, layer: int, data: Observations) -> Method[Any]:
        values = {
            key: beside(data.gain.rows, logs[layer]).to(data.dtype).exp()
            for key, logs in self.log_values.items()
        }
        return copy_as(type(self.solver), self.solver, **values)
