"""A complex matrix as the real one [[Re, −Im], [Im, Re]], which has twice its rank.

Solvers stay real. Only the threshold changes: it acts on the two parts of an entry together, so
it shrinks the magnitude and keeps the phase.
"""

import math

import torch
from torch import Tensor

from lrpca.core.data.dense import DenseObservations
from lrpca.kernels import Influence, Pair, Sums
from lrpca.kernels.reference import pull_and_weight, row_blocks


class Embedding(DenseObservations):
    """Of `phase` times the caller's matrix."""

    phase: complex = 1

    @classmethod
    def of(cls, values: Tensor, mask: Tensor | None) -> "Embedding":
        missing = values.isnan() if mask is None else values.isnan() | ~mask
        values = values.masked_fill(missing, 0)
        if values.isinf().any():
            raise ValueError("the input holds infinities; set them to NaN to mark them missing")
        # Turned so that the two parts are of one size, even if the data is all real.
        angle = math.pi / 4 - values.detach().sgn().square().sum().angle().item() / 2
        phase = complex(math.cos(angle), math.sin(angle))
        turned = (values * phase).masked_fill(missing, complex(math.nan, math.nan))
        real, imag = turned.real, turned.imag
        embedding = cls(torch.cat([torch.cat([real, -imag], 1), torch.cat([imag, real], 1)]))
        embedding.phase = phase
        return embedding

    @property
    def backend(self) -> str:
        return "torch"

    def sweep(self, factors: Pair, influence: Influence, probes: Pair, features: Pair) -> Sums:
        m = self.shape[0] // 2
        upper = torch.arange(m, device=self.device)
        row_pulls, row_weights = [], []
        col_pull = probes.rows.new_zeros(self.shape[1], probes.rows.shape[1])
        col_weight = features.rows.new_zeros(self.shape[1], features.rows.shape[1])
        for block in row_blocks(self.values[:m]):
            rows = torch.cat([upper[block], upper[block] + m])
            data = self.values[rows] * self.gain.rows[rows, None] * self.gain.cols
            residual = torch.addmm(data, factors.rows[rows], factors.cols.T, alpha=-1)
            size = joint_size(residual)
            limit = torch.maximum(influence.threshold.rows[rows, None], influence.threshold.cols)
            pull, weight = pull_and_weight(size, limit, influence)
            pull = pull * (residual / size).nan_to_num()
            row_pulls.append((pull @ probes.cols).chunk(2))
            row_weights.append((weight @ features.cols).chunk(2))
            col_pull = torch.addmm(col_pull, pull.T, probes.rows[rows])
            col_weight = torch.addmm(col_weight, weight.T, features.rows[rows])
        pulls, weights = (
            torch.cat([pair[half] for half in (0, 1) for pair in parts])
            for parts in (row_pulls, row_weights)
        )
        return Sums(Pair(pulls, col_pull), Pair(weights, col_weight))

    def restricted(self, keep: Pair) -> "Embedding":
        return Embedding(self.values[keep.rows][:, keep.cols], unit=self.unit)

    def original(self, embedded: Tensor) -> Tensor:
        """The complex matrix that a tensor in this form stands for."""
        return torch.complex(*embedded[:, : self.shape[1] // 2].chunk(2)) / self.phase


def joint_size(embedded: Tensor) -> Tensor:
    """At each entry, the root mean square of it and its other part. Never quite zero."""
    real, imag = embedded.chunk(2)
    size = torch.hypot(real, imag.abs().clamp_min(torch.finfo(imag.dtype).tiny ** 0.5))
    return (size / math.sqrt(2)).repeat(2, 1)
