"""The grid search for the values of the recurrent tail."""

import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from lrpca.network.unfolded import UnfoldedNetwork
from lrpca.training.plan import Loss, Unrolling
from lrpca.training.problem import Problem

# The grid names a value as people know it; the tail may store its log or its logit.
_ENCODINGS: dict[str, Callable[[Tensor], Tensor]] = {
    "log_": torch.log,
    "logit_": torch.logit,
    "": torch.clone,
}


class TailSearch:
    """Every combination of the values in `grid`, tried on `layers` layers of the tail."""

    def __init__(
        self, network: UnfoldedNetwork[Any], grid: Mapping[str, Sequence[float]], layers: int
    ) -> None:
        assert network.tail is not None, "only a recurrent network is searched"
        self.network, self.layers = network, layers
        axes = [_axis(network.tail, name, values) for name, values in grid.items()]
        self.parameters = [parameter for parameter, _ in axes]
        self.points = list(itertools.product(*(values for _, values in axes)))

    @torch.no_grad()
    def losses(self, problems: Iterable[Problem], loss: Loss) -> Tensor:
        """For each point, the loss at the last layer, summed over the problems."""
        totals = torch.zeros(len(self.points), dtype=torch.float64)
        for problem in problems:
            unrolling = Unrolling(self.network, problem)
            start = unrolling.skip(1 + len(self.network.layers))
            for index in range(len(self.points)):
                self.choose(index)
                *_, end = unrolling.advance(start, self.layers)
                totals[index] += loss([unrolling.squared_error(end)]).item()
        return totals.nan_to_num(torch.inf, torch.inf)

    @torch.no_grad()
    def choose(self, index: int) -> None:
        for parameter, value in zip(self.parameters, self.points[index], strict=True):
            parameter.fill_(value)


def _axis(tail: nn.Module, name: str, values: Sequence[float]) -> tuple[Tensor, list[float]]:
    parameters = dict(tail.named_parameters())
    for prefix, encode in _ENCODINGS.items():
        if prefix + name in parameters:
            encoded = encode(torch.tensor(values, dtype=torch.float64).reshape(-1))
            if not (len(encoded) and encoded.isfinite().all()):
                raise ValueError(f"tail.grid.{name} needs values in its range, got {values}")
            return parameters[prefix + name], encoded.tolist()
    raise ValueError(
        f"tail.grid names {name!r}, but this network's tail has {', '.join(parameters)}; "
        "name those, or use tail=gradient"
    )
