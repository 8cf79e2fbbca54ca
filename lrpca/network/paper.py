"""Learned Robust PCA as Cai, Liu and Yin (2021) give it, with thresholds relative to the data."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.observations import Observations
from lrpca.core.solver import State
from lrpca.kernels import Influence, Pair
from lrpca.kernels.scalars import Scalar, beside, per_matrix, root
from lrpca.network.stack import spectral_factors
from lrpca.network.unfolded import UnfoldedNetwork

# So that a damaged file cannot ask for a network without end.
_MOST_LAYERS = 1000
# Absolute thresholds are for problems of this size and rank (the paper's appendix C.4).
_BASE_SIZE, _BASE_RANK = 1000, 5
# On clean data a step of 1 never settles, and under 1/2 it is slow on any data.
_LEAST_STEP, _MOST_STEP = 0.5, 0.8
# The tail's threshold stays this many times over the drift, so that no lagging line is frozen.
_DRIFT_MARGIN = 5.0
# Before training, in typical entries: ζ₀, then ζ₁, and its factor from each layer to the next.
_FIRST_THRESHOLD, _SECOND_THRESHOLD, _DECAY = 8.0, 0.5, 0.7
# In deviations. A threshold over this has yet to come down to the noise.
_AT_NOISE = 3


@dataclass(frozen=True)
class PaperState(State):
    layer: int
    threshold: Tensor
    step: Tensor
    drift: Tensor
    """How far a unit step would have moved the row or column that was pulled hardest, as an rms."""
    threshold_unit: Scalar
    """What a learned threshold of 1 is, in the data's unit."""


def _log_parameter(value: float) -> nn.Parameter:
    if not 0 < value < math.inf:
        raise ValueError(f"thresholds, steps and their factors must be positive, got {value}")
    return nn.Parameter(torch.tensor(math.log(value)))


def _value(log_parameter: Tensor, data: Observations) -> Tensor:
    return beside(data.gain.rows, log_parameter).to(data.dtype).exp()


def _descend(data: Observations, state: PaperState, threshold: Tensor, step: Tensor) -> PaperState:
    """The update of `Layer`, in which E = clamp(Y − L Rᵀ, ±ζ).

    Each line of E is divided by the share of its entries that are observed.
    """
    factors = state.factors
    pulls = data.sweep(factors, Influence(data.filled(threshold)), factors, data.nothing).pull
    moved, drifts = [], []
    for own, other, pull, count in zip(factors, factors.swap(), pulls, data.counts, strict=True):
        if not data.complete:
            pull = pull * (other.shape[-2] / count.clamp_min(1))[..., None]
        direction = algebra.precondition(pull, other)
        moved.append(own + per_matrix(step) * direction)
        drifts.append((direction * pull).sum(-1).amax(-1, data.stacked) / other.shape[-2])
    drift = root(torch.maximum(*drifts))
    drift = drift if data.stacked else drift.detach()  # The recipes train it so.
    return PaperState(Pair(*moved), state.layer + 1, threshold, step, drift, state.threshold_unit)


class InitialLayer(nn.Module):
    """L = U √Σ and R = V √Σ from the truncated SVD of clamp(Y, ±ζ)."""

    takes_stacks = True

    def __init__(self, threshold: float) -> None:
        super().__init__()
        self.log_threshold = _log_parameter(threshold)

    def forward(self, data: Observations, rank: int, threshold_unit: Scalar) -> PaperState:
        threshold = _value(self.log_threshold, data) * threshold_unit
        factors = spectral_factors(data, threshold, rank)
        step, drift = threshold.new_full((), _MOST_STEP), threshold.new_zeros(())
        return PaperState(factors, 0, threshold, step, drift, threshold_unit)


class Layer(nn.Module):
    """A scaled gradient step with a threshold ζ and a step size η of its own.

    S = soft(Y − L Rᵀ, ζ),    E = Y − L Rᵀ − S
    L ← L + η E R (RᵀR)⁻¹,    R ← R + η Eᵀ L (LᵀL)⁻¹
    """

    takes_stacks = True

    def __init__(self, threshold: float, step: float) -> None:
        super().__init__()
        self.log_threshold, self.log_step = _log_parameter(threshold), _log_parameter(step)

    def forward(self, data: Observations, state: PaperState) -> PaperState:
        threshold = _value(self.log_threshold, data) * state.threshold_unit
        return _descend(data, state, threshold, _value(self.log_step, data))


class Tail(nn.Module):
    """The recurrent layer: η ← β η and ζ ← φ ζ.

    A layer moves a line by at most η ζ, so under that rule alone a row or column that falls behind
    is frozen for good. If `guarded`, ζ stays above a multiple of the drift, which holds or raises
    it until every line has caught up, and η stays where it neither dies out nor overshoots.
    """

    takes_stacks = True

    def __init__(self, beta: float, phi: float, guarded: bool) -> None:
        super().__init__()
        self.log_beta, self.log_phi = _log_parameter(beta), _log_parameter(phi)
        self.guarded = guarded

    def forward(self, data: Observations, state: PaperState) -> PaperState:
        threshold = state.threshold * _value(self.log_phi, data)
        step = state.step * _value(self.log_beta, data)
        if self.guarded:
            threshold = torch.maximum(threshold, _DRIFT_MARGIN * state.drift)
            step = step.clamp(_LEAST_STEP, _MOST_STEP)
        return _descend(data, state, threshold, step)


class PaperNetwork(UnfoldedNetwork[PaperState]):
    """The paper's feedforward-recurrent network, untrained; `load_pretrained` gives trained ones.

    Args:
        layers: The number of feedforward layers. With 0 the network is recurrent only.
        recurrent: Whether a tail follows them. Without one the network is feedforward only.
        guarded: Whether the tail waits for lines that lag; see `Tail`. False is the paper's rule.
        absolute: Whether thresholds are in the input's units and meant for 1000 × 1000 at rank 5,
            like the authors' weights. Otherwise they are multiples of a typical entry.
    """

    architecture = "lrpca-paper"
    default_max_iter = 300
    takes_stacks = True

    def __init__(
        self, layers: int = 10, recurrent: bool = True, guarded: bool = True, absolute: bool = False
    ) -> None:
        super().__init__()
        if not (isinstance(layers, int) and 0 <= layers <= _MOST_LAYERS):
            raise ValueError(f"layers is a whole number from 0 to {_MOST_LAYERS}, got {layers!r}")
        self.guarded, self.absolute = guarded, absolute
        self.initial = InitialLayer(_FIRST_THRESHOLD)
        self.layers = nn.ModuleList(
            Layer(_SECOND_THRESHOLD * _DECAY**k, _MOST_STEP) for k in range(layers)
        )
        self.tail = Tail(1.0, _DECAY, guarded) if recurrent else None

    @classmethod
    def with_absolute_thresholds(
        cls, thresholds: Sequence[float], steps: Sequence[float]
    ) -> "PaperNetwork":
        """A feedforward network from ζ₀ to ζₖ and η₁ to ηₖ, as the authors publish them."""
        network = cls(len(steps), recurrent=False, absolute=True)
        first, *rest = thresholds
        network.initial = InitialLayer(first)
        network.layers = nn.ModuleList(Layer(*pair) for pair in zip(rest, steps, strict=True))
        return network

    def config(self) -> dict[str, Any]:
        return {
            "layers": len(self.layers),
            "recurrent": self.tail is not None,
            "guarded": self.guarded,
            "absolute": self.absolute,
        }

    def init(self, data: Observations, rank: int | None) -> PaperState:
        assert rank is not None, "the driver checks `needs_rank`"
        threshold_unit = 1.0
        if self.absolute:
            size = math.sqrt(data.shape[0] * data.shape[1])
            threshold_unit = (_BASE_SIZE / size) * (rank / _BASE_RANK) / data.unit
        return self.initial(data, rank, threshold_unit)

    def step(self, data: Observations, state: PaperState) -> PaperState:
        return self.layer_at(state.layer)(data, state)

    def steps(self, data: Observations, state: PaperState, most: int) -> Iterator[PaperState]:
        """A device gets all the feedforward layers at once, before the driver looks at any."""
        states = super().steps(data, state, most)
        if data.device.type != "cpu":
            yield from list(islice(states, len(self.layers)))
        yield from states

    def sparse(self, data: Observations, state: PaperState) -> Tensor:
        return data.thresholded(state.factors, Influence(data.filled(state.threshold)))

    def may_settle(self, state: PaperState, noise: float) -> bool:
        """Not while the threshold is yet to come down to the noise, or a line is catching up."""
        threshold, drift = torch.stack([state.threshold, state.drift]).tolist()
        lagging = _DRIFT_MARGIN * drift > threshold
        return threshold <= _AT_NOISE * noise and not lagging
