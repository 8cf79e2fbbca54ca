"""The quickest way to a network of one's own: layers from factors to factors, in a stack."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import nn

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.observations import Observations
from lrpca.core.method import State
from lrpca.core.residuals.spectral import pull_svd
from lrpca.kernels import Influence, Pair
from lrpca.kernels.scalars import beside
from lrpca.network.unfolded import UnfoldedNetwork


class Layer(nn.Module, ABC):
    """One unfolded iteration. A subclass holds its learned values, and defines `forward`.

    It gets one matrix at a time, unless it sets `takes_stacks = True`. `Unrolled` then gives it a
    whole batch, with an axis for the matrices in front of every tensor.
    """

    @abstractmethod
    def forward(self, data: Observations, factors: Pair) -> Pair:
        """The next factors (L, R) of the estimate X = L Rᵀ. A typical entry of `data` is 1."""


class SpectralInit(nn.Module):
    """The initial layer: U Σ Vᵀ = the truncated SVD of clamp(Y, ±ζ), L = U √Σ and R = V √Σ.

    Args:
        threshold: ζ before training, in typical entries of Y.
    """

    takes_stacks = True

    def __init__(self, threshold: float = 8.0) -> None:
        super().__init__()
        self.log_threshold = nn.Parameter(torch.tensor(math.log(threshold)))

    def forward(self, data: Observations, rank: int) -> Pair:
        threshold = self.log_threshold.to(data.device, data.dtype).exp()
        return spectral_factors(data, threshold, rank)


def spectral_factors(data: Observations, threshold: torch.Tensor, rank: int) -> Pair:
    u, sigma, v = pull_svd(data, data.nothing, Influence(data.filled(threshold)), rank)
    return algebra.balanced(u, sigma / beside(sigma, data.share), v)


@dataclass(frozen=True)
class StackState(State):
    layer: int = 0
    """The layers run so far, after the initial one."""


class Network(UnfoldedNetwork[StackState]):
    """Runs `initial`, then each of `layers`, then `tail` until the fit settles. It needs a rank.

    Subclass it, with a constructor that builds the layers from plain arguments such as numbers and
    strings. A checkpoint stores those arguments, and calls the constructor with them.

    Args:
        layers: The feedforward layers.
        tail: The recurrent layer. Without one, the network ends after the last of `layers`.
        initial: A module from (data, rank) to the first factors. By default, a `SpectralInit`.
    """

    takes_stacks = True

    def __init__(
        self, layers: Iterable[Layer], tail: Layer | None = None, initial: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.initial = SpectralInit() if initial is None else initial
        self.layers, self.tail = nn.ModuleList(layers), tail

    def init(self, data: Observations, rank: int | None) -> StackState:
        return StackState(Pair(*self.initial(data, rank)))

    def step(self, data: Observations, state: StackState) -> StackState:
        return StackState(Pair(*self.layer_at(state.layer)(data, state.factors)), state.layer + 1)
