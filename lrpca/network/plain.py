"""Any module from Y to a `Split` as the method of `decompose`, which returns its own two parts."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from itertools import chain
from time import perf_counter
from typing import Any

import torch
from torch import Tensor, nn

from lrpca.core.data.inputs import float_type, read_array, refuse_infinities
from lrpca.core.errors import complain
from lrpca.core.fit import Parts, Record
from lrpca.core.result import Result
from lrpca.core.split import Split
from lrpca.kernels import Pair

# The median magnitude of a standard normal value.
_MEDIAN_SIZE = 0.6745


def solve_plainly(
    network: nn.Module, data: Any, mask: Any, device: str | torch.device | None
) -> Result:
    """One call of `network`, on the whole input as it is, with NaN where it is missing."""
    values, observed, kind = read_array(data).masked(mask, fewest_axes=2)
    if values.ndim < 2 or 0 in values.shape:
        raise ValueError(f"expected matrices of shape (..., m, n), got {tuple(values.shape)}")
    weights = next(chain(network.parameters(), network.buffers()), None)
    target = kind.device_for(device) if device is not None or weights is None else weights.device
    if weights is not None and weights.device != target:
        network = copy.deepcopy(network).to(target)
    Y = values.detach().to(target, values.dtype if values.is_complex() else float_type(values))
    Y = Y if observed is None else Y.where(observed.to(target), torch.nan)
    refuse_infinities(Y)

    started = perf_counter()
    with torch.no_grad(), evaluating(network):
        try:
            parts = network(Y.clone())  # It may work in place.
        except RuntimeError:
            # Products and convolutions refuse NumPy's float64 if their weights are float32.
            if (cast := in_precision_of(network, Y)).dtype == Y.dtype:
                raise
            parts = network(cast)
    split = checked_split(parts, Y, network)
    split = Split(*(x.detach().to(torch.promote_types(x.dtype, Y.dtype)) for x in split))
    fit = SplitFit(Y, split, perf_counter() - started)
    if fit.status == "diverged":
        hint = "; the input has missing entries, which it gets as NaN" * bool(Y.isnan().any())
        complain(f"{type(network).__name__} returned values that are not finite{hint}", 3)
    return Result([fit], kind, Y.ndim > 2, [list(range(len(Y)))] if Y.ndim > 2 else ())


def checked_split(parts: Any, Y: Tensor, network: nn.Module) -> Split:
    is_pair = isinstance(parts, tuple | list) and len(parts) == 2
    if not (is_pair and all(isinstance(part, Tensor) for part in parts)):
        raise TypeError(
            f"{type(network).__name__} must return Split(low_rank, sparse), "
            f"and returned a {type(parts).__name__}"
        )
    if any(part.shape != Y.shape for part in parts):
        raise ValueError(
            f"{type(network).__name__} must return two parts of its input's shape "
            f"{tuple(Y.shape)}, and returned {' and '.join(str(tuple(x.shape)) for x in parts)}"
        )
    return Split(*parts)


def in_precision_of(network: nn.Module, Y: Tensor) -> Tensor:
    """Real or complex as it was, with as many bits as the network's weights."""
    for weights in chain(network.parameters(), network.buffers()):
        if weights.is_floating_point() or weights.is_complex():
            real = weights.dtype.to_real()
            return Y.to(real.to_complex() if Y.is_complex() else real)
    return Y


@contextmanager
def evaluating(network: nn.Module) -> Iterator[None]:
    """With no dropout, and with the statistics of batch norms left alone."""
    modes = [(module, module.training) for module in network.modules()]
    try:
        network.eval()
        yield
    finally:
        for module, training in modes:
            module.training = training


class SplitFit(Parts):
    """Two given parts, of one matrix or of a stack. The SVD waits until it is asked for."""

    backend = "torch"

    def __init__(self, Y: Tensor, split: Split, seconds: float) -> None:
        self._Y, self._parts, self._seconds = Y, split, seconds
        is_finite = (split.low_rank.isfinite() & split.sparse.isfinite()) | Y.isnan()
        self.status = "converged" if is_finite.all() else "diverged"

    @property
    def shape(self) -> tuple[int, int]:
        return self._Y.shape[-2], self._Y.shape[-1]

    @property
    def rank(self) -> int:
        return int(self._ranks.max())

    @cached_property
    def noise(self) -> float:  # type: ignore[override]
        return float(self._noise.max())

    @cached_property
    def history(self) -> tuple[Record, ...]:  # type: ignore[override]
        return (Record(0, self.rank, 1.0, self.noise, self._seconds),)

    @property
    def like(self) -> Tensor:
        return self._parts.low_rank

    def member(self, index: int) -> "SplitFit":
        return SplitFit(self._Y[index], Split(*(x[index] for x in self._parts)), self._seconds)

    def given(self) -> Tensor:
        return self._Y

    def low_rank(self) -> Tensor:
        return self._parts.low_rank

    def sparse(self) -> Tensor:
        return self._parts.sparse.masked_fill(self._Y.isnan(), 0)

    def outliers(self) -> Tensor:
        return self.sparse().abs() > 0

    def at(self, rows: Tensor, cols: Tensor) -> Tensor:
        return self.like[..., rows, cols]

    def residual(self) -> Tensor:
        return self._Y - self.like

    def both_factors(self) -> Pair:
        U, sigma, Vh = self._svd
        kept = torch.arange(self.rank, device=U.device) < self._ranks[..., None]
        roots = (sigma[..., : self.rank] * kept).sqrt()[..., None, :]
        return Pair(U[..., : self.rank] * roots, Vh.mT[..., : self.rank] * roots)

    def _score(self) -> Tensor:
        return self.residual().abs() / self._noise[..., None, None]

    @cached_property
    def _noise(self) -> Tensor:
        """Of each matrix, from the median residual. Never quite zero."""
        typical, size = (
            x.abs().flatten(-2).nanmedian(-1).values.nan_to_num()
            for x in (self.residual(), self._Y)
        )
        limits = torch.finfo(size.dtype)
        return torch.maximum(typical / _MEDIAN_SIZE, limits.eps * size + limits.tiny)

    @cached_property
    def _svd(self) -> tuple[Tensor, Tensor, Tensor]:
        U, sigma, Vh = torch.linalg.svd(self.like.nan_to_num(0, 0, 0), full_matrices=False)
        return U, sigma, Vh

    @cached_property
    def _ranks(self) -> Tensor:
        """The singular values over the rounding of float32, which most networks compute in."""
        sigma = self._svd[1]
        limit = torch.finfo(torch.float32).eps * max(self.shape) ** 0.5 * sigma[..., :1]
        return (sigma > limit).sum(-1)
