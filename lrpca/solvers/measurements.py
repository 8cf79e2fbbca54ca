"""APGD on linear measurements b = A(X) + B s + noise, where there is no matrix Y to hand."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.algebra.sampling import gaussian
from lrpca.core.data.inputs import as_coo, as_tensor, is_sparse
from lrpca.core.data.kinds import Kind
from lrpca.core.data.observations import typical_magnitude
from lrpca.core.devices import computable
from lrpca.core.driver.suitability import is_integer
from lrpca.core.errors import ConvergenceWarning
from lrpca.core.precision import full_precision
from lrpca.kernels import Pair
from lrpca.solvers.penalties import L1, Penalty
from lrpca.solvers.stride import first_stride
from lrpca.solvers.truncation import formed, leading_svd, stepped

# Few measurements curve the loss more in some directions than on average, so X starts with care.
_FIRST_STEP = 0.5
# The share of itself that a measured weight, and one on its way to a given value, keeps at each
# step. The estimate must keep up, or its own error is taken for outliers and components.
_FASTEST_FALL, _APPROACH = 0.7, 0.85
# A weight falls only to under this share of itself, so that on noise it comes to rest.
_WORTH_FALLING = 0.99
# The singular values' weight lies just over the largest that noise would give.
_EDGE_MARGIN = 1.1
# The error is several times the last change, and one small step can be chance. So a run ends after
# this many steps in a row, each under this share of the tolerance.
_STILL_STEPS, _STILL_SHARE = 3, 0.1
# A map that is further than this from A(−2x) = −2 A(x) is not just rounding.
_LINEARITY_TOLERANCE = 1e-3
# In lower quartiles of the residual. Under l1, outliers go on pulling with the whole weight.
_SPARSE_WEIGHT, _L1_SPARSE_WEIGHT = 6.0, 3.5


class Options(Protocol):
    """As `APGD` holds them."""

    penalty: Penalty
    rank_weight: float | None
    sparse_weight: float | None
    step_size: float | None
    outliers: bool


class Recovery(NamedTuple):
    """X = `left @ right.T` and s = `sparse`, in the kind of array that b was."""

    left: Any
    right: Any
    sparse: Any
    n_iter: int


class _Map(NamedTuple):
    """A linear map and its adjoint, with the mean eigenvalue of their product."""

    apply: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]
    gain: float

    def back(self, residual: Tensor) -> Tensor:
        """On average, this undoes `apply`."""
        return self.adjoint(residual) / self.gain


@torch.no_grad()
def recover(
    solver: Options,
    measurements: Any,
    shape: tuple[int, int],
    low_rank_map: Any,
    sparse_map: Any,
    tol: float,
    max_iter: int,
) -> Recovery:
    """See `APGD.from_measurements`."""
    b = _read_vector(measurements)
    if len(shape) != 2 or not all(is_integer(side) and side > 0 for side in shape):
        raise ValueError(f"shape must be two whole numbers above 0, got {shape!r}")
    unit = typical_magnitude(b) or 1.0
    maps = _read_map("low_rank_map", low_rank_map, shape, b), _read_sparse_map(sparse_map, b)
    n_iter = still = 0
    with full_precision():
        run = _ProximalDescent(solver, b / unit, unit, shape, *maps)
        while still < _STILL_STEPS and n_iter < max_iter:
            still = still + 1 if run.step() <= _STILL_SHARE * tol else 0
            n_iter += 1
    if still < _STILL_STEPS:
        message = f"APGD had not converged after {max_iter} iterations; raise max_iter or tol"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    kind = Kind(measurements.device if isinstance(measurements, Tensor) else None)
    left, right = (kind.array(factor * unit**0.5) for factor in run.factors)
    return Recovery(left, right, kind.array(run.sparse * unit), n_iter)


class _ProximalDescent:
    """One run, in units of a typical measurement.

        s = prox(s + τ Bᵀ e / β), on the entries
        X = prox(X + τ Aᵀ(e) / α), on the singular values

    e = b − A(X) − B s, and α and β are the mean eigenvalues of AᵀA and BᵀB.
    """

    def __init__(
        self, solver: Options, b: Tensor, unit: float, shape: tuple[int, int], a: _Map, s_map: _Map
    ) -> None:
        self.solver, self.b, self.unit, self.a, self.s_map = solver, b, unit, a, s_map
        self.factors = self.bases = self.nothing = Pair(*(b.new_empty(n, 0) for n in shape))
        self.sparse = torch.zeros_like(s_map.adjoint(b))
        self.unexplained = b
        self.rank_weight = self.sparse_weight = 0.0
        self.stride = first_stride(solver.step_size or _FIRST_STEP, self.factors)
        self.sparse_stride = first_stride(solver.step_size or 1.0, self._column(self.sparse))
        self.signs = gaussian(len(b), 1, b)[:, 0].sign()

    def step(self) -> float:
        """Update s, then X. Returns the larger of their changes, each relative to its size."""
        factors, sparse = self.factors, self.sparse
        if self.solver.outliers:
            self._update_sparse()
        self._update_low_rank()
        size = max(self.sparse.norm().item(), self.b.norm().item() / self.s_map.gain**0.5)
        return max(
            algebra.distance(self.factors, factors) / (algebra.rms(self.factors) or 1.0),
            (self.sparse - sparse).norm().item() / (size or 1.0),
        )

    def _residual(self) -> Tensor:
        return self.unexplained - self.s_map.apply(self.sparse)

    def _update_sparse(self) -> None:
        solver, step = self.solver, self.sparse_stride.size
        direction = self.s_map.back(self._residual())
        sizes = (self.sparse + direction).abs()
        multiple = _L1_SPARSE_WEIGHT if isinstance(solver.penalty, L1) else _SPARSE_WEIGHT
        measured = multiple * sizes.kthvalue(1 + len(sizes) // 4).values.item()
        self.sparse_weight = self._lowered(self.sparse_weight, measured, solver.sparse_weight)
        self.sparse = solver.penalty.prox(self.sparse + step * direction, self.sparse_weight, step)
        if solver.step_size is None:
            self.sparse_stride = self.sparse_stride.adapted(self._column(self.sparse), 1.0)

    def _update_low_rank(self) -> None:
        solver, step, residual = self.solver, self.stride.size, self._residual()
        # With its signs scrambled, the residual is noise of the same size.
        chance = leading_svd(formed(self.a.back(residual * self.signs)), self.nothing, 1)
        measured = _EDGE_MARGIN * chance.value(0)
        self.rank_weight = self._lowered(self.rank_weight, measured, solver.rank_weight)
        target = stepped(self.factors, formed(self.a.back(residual)), step)
        svd = leading_svd(target, self.bases, algebra.rank_of(self.factors) + 1)
        self.bases = Pair(svd.u, svd.v)
        self.factors = solver.penalty.shrunk(svd, self.rank_weight, step).factors()
        self.unexplained = self.b - self.a.apply(self.factors.rows @ self.factors.cols.T)
        if solver.step_size is None:
            self.stride = self.stride.adapted(self.factors, 1.0)

    def _lowered(self, weight: float, measured: float, given: float | None) -> float:
        """The next weight, which only falls: towards `given`, or else towards `measured`."""
        if given is not None:
            return max(given / self.unit, _APPROACH * weight or measured)
        if weight == 0:
            return measured
        falls = measured < _WORTH_FALLING * weight
        return max(measured, _FASTEST_FALL * weight) if falls else weight

    @staticmethod
    def _column(vector: Tensor) -> Pair:
        return Pair(vector[:, None], vector.new_ones(1, 1))


def _read_vector(measurements: Any) -> Tensor:
    b = computable(as_tensor(measurements))
    if b.ndim != 1 or len(b) == 0 or b.is_complex() or not b.isfinite().all():
        raise ValueError("the measurements must be a vector of finite real numbers")
    return b if b.dtype == torch.float32 else b.double()


def _read_sparse_map(source: Any, b: Tensor) -> _Map:
    if source is None:
        return _Map(torch.clone, torch.clone, 1.0)
    if len(getattr(source, "shape", ())) != 2:
        raise TypeError("sparse_map must be a dense or sparse matrix")
    return _read_map("sparse_map", source, (source.shape[1],), b)


def _read_map(name: str, source: Any, shape: tuple[int, ...], b: Tensor) -> _Map:
    probe = gaussian(torch.Size(shape).numel(), 1, b).view(shape)
    if callable(source) and not hasattr(source, "shape"):
        apply = source
    else:
        matrix = (as_coo(source) if is_sparse(source) else computable(as_tensor(source))).to(b)
        if matrix.shape != (len(b), probe.numel()):
            raise ValueError(
                f"{name} must have shape {(len(b), probe.numel())}, got {tuple(matrix.shape)}"
            )

        def apply(x: Tensor) -> Tensor:
            return matrix @ x.reshape(-1)

    with torch.enable_grad():
        image = apply(probe.requires_grad_())
    if not (isinstance(image, Tensor) and image.shape == b.shape and image.requires_grad):
        raise ValueError(f"{name} must be written in torch, and give a vector of length {len(b)}")
    gain = (image.norm() / probe.norm()).item() ** 2
    slack = _LINEARITY_TOLERANCE * image.norm()
    if not gain > 0 or (apply(-2 * probe) + 2 * image).norm() > slack:
        raise ValueError(f"{name} must be linear, finite and not zero")
    return _Map(apply, lambda r: torch.autograd.grad(image, probe, r, retain_graph=True)[0], gain)
