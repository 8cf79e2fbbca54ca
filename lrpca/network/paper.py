"""Learned Robust PCA as Cai, Liu and Yin (2021) give it, with thresholds relative to the data."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from lrpca.core import factors as algebra
from lrpca.core.observations import Observations
from lrpca.core.solver import State
from lrpca.core.spectral import pull_svd
from lrpca.kernels import Influence, Pair
from lrpca.network.unfolded import UnfoldedNetwork


@dataclass(frozen=True)
class PaperState(State):
    layer: int
    threshold: Tensor
    step: Tensor


def _log_parameter(value: float) -> nn.Parameter:
    return nn.Parameter(torch.tensor(math.log(value)))


def scaled_gradient_step(
    data: Observations, factors: Pair, threshold: Tensor, step: Tensor
) -> Pair:
    """With E = clamp(Y − L Rᵀ, ±ζ): L + η E R (RᵀR)⁻¹ and R + η Eᵀ L (LᵀL)⁻¹."""
    left, right = factors
    pull = data.sweep(factors, Influence(data.filled(threshold)), factors, data.nothing).pull
    step = step / data.share
    return Pair(
        left + step * algebra.precondition(pull.rows, right),
        right + step * algebra.precondition(pull.cols, left),
    )


class InitialLayer(nn.Module):
    """The truncated SVD of clamp(Y, ±ζ)."""

    def __init__(self, threshold: float) -> None:
        super().__init__()
        self.log_threshold = _log_parameter(threshold)

    def forward(self, data: Observations, rank: int) -> PaperState:
        threshold = self.log_threshold.exp().to(data.device)
        u, sigma, v = pull_svd(data, data.nothing, Influence(data.filled(threshold)), rank)
        return PaperState(algebra.balanced(u, sigma / data.share, v), 0, threshold, threshold**0)


class Layer(nn.Module):
    def __init__(self, threshold: float, step: float) -> None:
        super().__init__()
        self.log_threshold, self.log_step = _log_parameter(threshold), _log_parameter(step)

    def forward(self, data: Observations, state: PaperState) -> PaperState:
        threshold, step = (p.exp().to(data.device) for p in (self.log_threshold, self.log_step))
        factors = scaled_gradient_step(data, state.factors, threshold, step)
        return PaperState(factors, state.layer + 1, threshold, step)


class Tail(nn.Module):
    """A layer whose step is β times the last one, and whose threshold φ times."""

    def __init__(self, beta: float, phi: float) -> None:
        super().__init__()
        self.log_beta, self.log_phi = _log_parameter(beta), _log_parameter(phi)

    def forward(self, data: Observations, state: PaperState) -> PaperState:
        threshold = state.threshold * self.log_phi.exp().to(data.device)
        step = state.step * self.log_beta.exp().to(data.device)
        factors = scaled_gradient_step(data, state.factors, threshold, step)
        return PaperState(factors, state.layer + 1, threshold, step)


class PaperNetwork(UnfoldedNetwork[PaperState]):
    architecture = "lrpca-paper"

    def __init__(self, layers: int = 10, recurrent: bool = True) -> None:
        super().__init__()
        self.initial = InitialLayer(8.0)
        self.layers = nn.ModuleList(Layer(0.5 * 0.7**k, 0.8) for k in range(layers))
        self.tail = Tail(1.0, 0.7) if recurrent else None
        self.depth = None if recurrent else layers

    def config(self) -> dict[str, Any]:
        return {"layers": len(self.layers), "recurrent": self.tail is not None}

    def schedule(self) -> dict[str, list[float]]:
        values = {name: p.exp().item() for name, p in self.named_parameters()}
        return {
            kind: [value for name, value in values.items() if name.endswith(kind)]
            for kind in ("threshold", "step", "beta", "phi")
        }

    def init(self, data: Observations, rank: int | None) -> PaperState:
        return self.initial(data, rank)

    def step(self, data: Observations, state: PaperState) -> PaperState:
        layer = self.layers[state.layer] if state.layer < len(self.layers) else self.tail
        assert layer is not None, "the driver stops at `depth`"
        return layer(data, state)

    def may_settle(self, state: PaperState, noise: float) -> bool:
        return state.threshold.item() <= 3 * noise
