"""Any network or solver as a plain module: a fixed number of layers, with no driver."""

import copy
import os
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, Self

import torch
from torch import Tensor, nn

from lrpca.core.data.dense import DenseObservations
from lrpca.core.data.embedding import Embedding
from lrpca.core.data.stack import stack_of
from lrpca.core.driver.suitability import is_integer
from lrpca.core.method import Method, checked, takes_stacks
from lrpca.core.split import Split
from lrpca.core.tolerance import DEFAULT_TOL, WINDOW
from lrpca.kernels.scalars import per_matrix
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.architectures import build, describe
from lrpca.network.checkpoint import load_pretrained
from lrpca.network.covariance import CovarianceNetwork
from lrpca.network.covariance.model import LEAST_TAIL
from lrpca.network.exact.fixed import FixedRank
from lrpca.network.learned_solver import LearnedSolver
from lrpca.network.unfolded import UnfoldedNetwork

# For a source that can go on for ever; and a limit, so that a damaged file cannot ask for that.
_USUAL_LAYERS, _MOST_LAYERS = 10, 1000


class Unrolled(nn.Module):
    """A first estimate and a fixed number of layers, on all the leading axes of Y at once.

    It never reads a value on the host, so it works under `torch.vmap`, `torch.compile` and
    `torch.export`, and never waits for a GPU. For the same reason it has no stopping rule, and no
    status. It shares with its source the parameters that it runs, and holds no others.

    Args:
        source: The name of a shipped checkpoint, the path of a checkpoint, a network or a solver.
        rank: The rank of the low-rank part. With none, "default" gives its covariance layers.
        layers: How many follow the first estimate. A network's tail runs as often as it takes.
        learn: Settings of a solver, such as "step_size", that get a parameter in each layer.
    """

    network: Any

    def __init__(
        self,
        source: str | os.PathLike[str] | nn.Module,
        rank: int | None = None,
        layers: int | None = None,
        learn: Sequence[str] = (),
    ) -> None:
        super().__init__()
        if rank is not None and not (is_integer(rank) and rank >= 1):
            raise ValueError(f"rank must be a whole number, at least 1, got {rank!r}")
        if layers is not None and not (is_integer(layers) and 1 <= layers <= _MOST_LAYERS):
            raise ValueError(
                f"layers must be a whole number from 1 to {_MOST_LAYERS}, got {layers!r}"
            )
        method = load_pretrained(source) if isinstance(source, str | os.PathLike) else source
        if not isinstance(method, Method):
            raise TypeError(
                "Unrolled takes a checkpoint, or a network or solver of lrpca's kind; got a "
                f"{type(method).__name__}. A module that returns a Split is used as it is"
            )
        self.rank = None if rank is None else int(rank)
        self.learn = [learn] if isinstance(learn, str) else list(learn)
        self.network, self.depth = _to_run(method, self.rank, layers and int(layers), self.learn)
        self._sources = [method]  # In a list, so that its other parameters are not this module's.
        parts = [self.network]
        if isinstance(self.network, UnfoldedNetwork):
            parts += [self.network.initial, *self.network.layers, self.network.tail]
        self._takes_stacks = all(part is None or takes_stacks(part) for part in parts)
        self.train()

    def forward(self, Y: Tensor, every_layer: bool = False) -> Any:
        """The `Split` of Y; or with `every_layer`, a list that has one for each layer.

        Y is (..., m, n), and NaN or an infinity is a missing entry. float64 is computed in float64
        and all else in float32, also under autocast. `sparse` is what the layer's own threshold
        takes from its residual, and zero where Y is missing.
        """
        Y, device = self._checked(Y), Y.device.type
        with nullcontext() if device == "meta" else torch.autocast(device, enabled=False):
            if isinstance(self.network, CovarianceNetwork):
                splits = self.network.splits(Y, self.depth, every_layer)
            else:
                run = self._splits if self._takes_stacks else self._one_at_a_time
                found = run(Y.reshape(-1, *Y.shape[-2:]), every_layer)
                splits = [Split(a.reshape(Y.shape), b.reshape(Y.shape)) for a, b in found]
        return splits if every_layer else splits[-1]

    def config(self) -> dict[str, Any]:
        """What a checkpoint rebuilds it from."""
        source = describe(self._sources[0])
        return {"source": source, "rank": self.rank, "layers": self.depth, "learn": self.learn}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(build(config["source"]), config["rank"], config["layers"], config["learn"])

    def extra_repr(self) -> str:
        return f"rank={self.rank}, layers={self.depth}"

    def _checked(self, Y: Tensor) -> Tensor:
        name = type(self._sources[0]).__name__
        if not isinstance(Y, Tensor) or Y.layout != torch.strided:
            raise TypeError("Unrolled takes a dense tensor; lrpca.decompose takes other inputs too")
        if Y.ndim < 2 or 0 in Y.shape:
            raise ValueError(f"expected matrices of shape (..., m, n), got {tuple(Y.shape)}")
        if self.rank is not None and self.rank > min(Y.shape[-2:]):
            raise ValueError(f"a {Y.shape[-2]} × {Y.shape[-1]} matrix cannot have rank {self.rank}")
        if Y.is_complex() and not getattr(self.network, "takes_complex", False):
            remedy = " without a rank" if isinstance(self.network, CovarianceNetwork) else ""
            raise ValueError(f"{name} cannot take complex data{remedy}")
        Y = Y.to(torch.promote_types(Y.dtype, torch.float32))
        return Y.where(Y.isfinite(), torch.nan)

    def _splits(self, matrices: Tensor, every_layer: bool) -> list[Split]:
        if matrices.ndim == 3:
            data: DenseObservations = stack_of(matrices)
        else:
            data = (
                Embedding.of(matrices, None)
                if matrices.is_complex()
                else DenseObservations(matrices)
            )
        rank = 2 * self.rank if self.rank and matrices.is_complex() else self.rank
        state, splits = checked(self.network.init(data, rank)), []
        for layer in range(1, self.depth + 1):
            state = checked(self.network.step(data, state))
            if every_layer or layer == self.depth:
                parts = (
                    self.network.estimate(data, state),
                    _resolved(data, self.network.sparse(data, state)),
                )
                splits.append(Split(*(data.original(per_matrix(data.unit) * x) for x in parts)))
        return splits

    def _one_at_a_time(self, matrices: Tensor, every_layer: bool) -> list[Split]:
        """For a class that was written for one matrix, and may read its values."""
        each = [self._splits(matrix, every_layer) for matrix in matrices]
        layers = zip(*each, strict=True)
        return [Split(*map(torch.stack, zip(*same, strict=True))) for same in layers]


def _resolved(data: DenseObservations, sparse: Tensor) -> Tensor:
    """A threshold may come down to the rounding errors, so what the audit calls fitted is 0."""
    return sparse * (data.sizes(sparse) / (WINDOW * DEFAULT_TOL) - 1).clamp(0, 1)


def _to_run(
    method: Method[Any], rank: int | None, layers: int | None, learn: list[str]
) -> tuple[nn.Module, int]:
    """A module with just the parts of `method` that are run, and the number of its layers."""
    name = type(method).__name__
    if rank is None and method.needs_rank:
        raise ValueError(f"{name} needs a rank; pass rank=")
    if not isinstance(method, UnfoldedNetwork):
        return LearnedSolver(method, depth := layers or _USUAL_LAYERS, learn), depth
    if learn:
        raise ValueError(f"learn= is for solvers; {name} learns all its parameters as it is")
    network: Any = method
    if isinstance(method, AdaptiveNetwork) and rank is None:
        network, depth = method.covariance, layers or len(method.covariance.layers) + LEAST_TAIL
    else:
        depth = layers or method.depth or max(len(method.layers), _USUAL_LAYERS)
        if method.depth is not None and depth > method.depth:
            raise ValueError(f"this {name} has {method.depth} layers and no tail to run {depth}")
        if isinstance(method, AdaptiveNetwork):
            if (type(method).init, type(method).step) != (
                AdaptiveNetwork.init,
                AdaptiveNetwork.step,
            ):
                raise ValueError(
                    f"{name} cannot be unrolled: it steers its layers in a way of its own"
                )
            network = FixedRank(method.initial, method.layers, method.tail)
    network = copy.copy(network)
    unused = ("masks", "placement")
    network._modules = {key: part for key, part in network._modules.items() if key not in unused}
    network.tail = network.tail if depth > len(network.layers) else None
    network.layers = network.layers[:depth]
    return network, depth
