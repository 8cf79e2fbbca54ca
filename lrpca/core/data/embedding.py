"""A complex matrix as the real one [[Re, −Im], [Im, Re]], which has twice its rank.

Solvers stay real. Only the threshold changes: it acts on the two parts of an entry together, so
it shrinks the magnitude and keeps the phase.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lrpca.core.data.dense import DenseObservations
from lrpca.kernels import Influence, Pair, Sums
from lrpca.kernels.reference import pull_and_weight, row_blocks
from lrpca.kernels.scalars import Scalar, per_matrix


class Embedding(DenseObservations):
    """Of `phase` times the caller's matrix."""

    phase: Scalar = 1

    @staticmethod
    def of(values: Tensor, mask: Tensor | None) -> "Embedding":
        missing = values.isnan() if mask is None else values.isnan() | ~mask
        if values.masked_fill(missing, 0).isinf().any():
            raise ValueError("the input holds infinities; set them to NaN to mark them missing")
        matrix, phase = embedded(values, missing)
        embedding = Embedding(matrix)
        embedding.phase = phase
        return embedding

    @property
    def backend(self) -> str:
        return "torch"

    def sweep(self, factors: Pair, influence: Influence, probes: Pair, features: Pair) -> Sums:
        m, (threshold, softness, _) = self.shape[0] // 2, influence
        influence = influence._replace(softness=per_matrix(softness))
        upper, blocks = torch.arange(m, device=self.device), []
        for block in row_blocks(self.values[..., :m, :]):
            rows = torch.cat([upper[block], upper[block] + m])
            stored, left = (x.index_select(-2, rows) for x in (self.values, factors.rows))
            gain, limit = (x.rows.index_select(-1, rows)[..., None] for x in (self.gain, threshold))
            data = stored.nan_to_num() * gain * self.gain.cols[..., None, :]
            residual = data - left @ factors.cols.mT
            size, limit = joint_size(residual), limit.maximum(threshold.cols[..., None, :])
            pull, weight = pull_and_weight(size.where(stored == stored, stored), limit, influence)
            products = ((pull * (residual / size), probes), (weight, features))
            blocks.append(
                [(x @ by.cols, x.mT @ by.rows.index_select(-2, rows)) for x, by in products]
            )
        return Sums(*(_joined(*zip(*kind, strict=True)) for kind in zip(*blocks, strict=True)))

    def sizes(self, residual: Tensor) -> Tensor:
        return joint_size(residual)

    def restricted(self, keep: Pair) -> "Embedding":
        return Embedding(self.values[keep.rows][:, keep.cols], unit=self.unit)

    def original(self, embedded: Tensor) -> Tensor:
        """The complex matrix that a tensor in this form stands for."""
        return torch.complex(*embedded[..., : self.shape[1] // 2].chunk(2, -2)) / self.phase


def embedded(values: Tensor, missing: Tensor) -> tuple[Tensor, Tensor]:
    """The real matrix, with NaN where `missing`; and the phase by which it was turned first."""
    values = values.masked_fill(missing, 0)
    # Turned so that the two parts are of one size, even if the data is all real.
    angle = math.pi / 4 - values.sgn().square().sum((-2, -1), keepdim=True).angle() / 2
    phase = torch.complex(angle.cos(), angle.sin())
    # A whole solve comes to one answer at any phase, but a few layers on a stack do not.
    phase = phase.detach() if values.ndim == 2 else phase
    real, imag = (
        x.masked_fill(missing, math.nan) for x in torch.view_as_real(values * phase).unbind(-1)
    )
    return torch.cat([torch.cat([real, -imag], -1), torch.cat([imag, real], -1)], -2), phase


def _joined(of_rows: Sequence[Tensor], of_cols: Sequence[Tensor]) -> Pair:
    """The sums of the whole from those of blocks, which each have upper and lower rows."""
    halves = [part.chunk(2, -2)[half] for half in (0, 1) for part in of_rows]
    return Pair(torch.cat(halves, -2), sum(of_cols[1:], of_cols[0]))


def joint_size(embedded: Tensor) -> Tensor:
    """At each entry, the root mean square of it and its other part. Never quite zero."""
    real, imag = embedded.chunk(2, -2)
    size = torch.hypot(real, imag.abs().clamp_min(torch.finfo(imag.dtype).tiny ** 0.5))
    return torch.cat([size / math.sqrt(2)] * 2, -2)
