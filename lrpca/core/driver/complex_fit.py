"""Running a real method on the embedding of a complex matrix, and reading the answer back."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from lrpca.core.algebra import factors as algebra
from lrpca.core.data.embedding import Embedding, joint_size
from lrpca.core.fit import Fit, Parts, Record
from lrpca.core.residuals.scores import noise_terms
from lrpca.kernels import Pair


@dataclass(frozen=True)
class ComplexFit(Fit):
    """`factors` are complex. `data` and `resolution` are those of the embedding."""

    data: Embedding

    def _score(self) -> Tensor:
        factors = self._embedded()
        noise = noise_terms(self.data, factors, self.resolution, self.status == "exact")
        parts = self.data.scores(factors, noise)
        m, n = (len(factor) for factor in self.factors)
        return joint_size(parts[:, :n])[:m]

    def _split(self) -> tuple[Tensor, Tensor]:
        return Parts._split(self)  # An entry's two parts are judged together.

    def residual(self) -> Tensor:
        return self.data.original(self.data.stored_residual(self._embedded()))

    def given(self) -> Tensor:
        return self.data.original(super().given())

    def _embedded(self) -> Pair:
        turned = (self._finite.rows * self.data.phase, self._finite.cols.conj())
        blocks = ((torch.cat([f.real, f.imag]), torch.cat([-f.imag, f.real])) for f in turned)
        return Pair(*(torch.cat(pair, 1) for pair in blocks))


def fit_complex(
    fit_real: Callable[..., Parts],
    data: Embedding,
    rank: int | None,
    progress: Callable[[Record], None] | None,
) -> Fit:
    report = None if progress is None else lambda record: progress(_as_complex(record))
    fit = fit_real(data, None if rank is None else 2 * rank, progress=report)
    assert isinstance(fit, Fit), "an embedding is never predicted cell by cell"
    left, right = _complex_factors(fit.factors)
    return ComplexFit(
        data=data,
        factors=Pair(left / data.phase, right),
        status=fit.status,
        noise=fit.noise * math.sqrt(2),
        resolution=fit.resolution,
        history=tuple(map(_as_complex, fit.history)),
        backend=fit.backend,
    )


def _as_complex(record: Record) -> Record:
    return record._replace(rank=(record.rank + 1) // 2, noise=record.noise * math.sqrt(2))


def _complex_factors(factors: Pair) -> Pair:
    """Of the complex matrix whose embedding is nearest to the product, cut to half the rank."""
    left, right = (torch.complex(*factor.chunk(2)) / math.sqrt(2) for factor in factors)
    right = right.conj()
    if (rank := (algebra.rank_of(factors) + 1) // 2) == 0:
        return Pair(left, right.resolve_conj())
    # X = X V (Uᴴ X V)⁻¹ Uᴴ X at this rank, for any U and V near its singular vectors. So autograd
    # may take them as fixed, and must: those of a deficient matrix have no gradient.
    empty = [factor.isnan().any(1, keepdim=True) for factor in (left, right)]
    left, right = left.masked_fill(empty[0], 0), right.masked_fill(empty[1], 0)
    q_left, q_right = (torch.linalg.qr(factor.detach()) for factor in (left, right))
    u, sigma, vh = torch.linalg.svd(q_left.R @ q_right.R.T)
    of_left, of_right = (q_left.Q @ u[:, :rank]).mH @ left, right.T @ (vh[:rank] @ q_right.Q.T).mH
    least = torch.finfo(sigma.dtype).eps ** 2 * sigma[0] + torch.finfo(sigma.dtype).tiny
    core = of_left @ of_right + torch.diag_embed(least.expand(rank))
    sides = left @ of_right, right @ torch.linalg.solve_ex(core, of_left).result.T
    return Pair(
        *(side.masked_fill(gaps, torch.nan) for side, gaps in zip(sides, empty, strict=True))
    )
