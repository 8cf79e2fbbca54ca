"""Other implementations. Each takes Y and a tolerance, and returns a function that gives X."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from lrpca.kernels import Pair

Answer = Callable[[], Any]


def eager_layer(Y: Tensor, factors: Pair, threshold: float, step: float) -> Pair:
    """Lines 8 to 10 of the paper's Algorithm 1, as they are written."""
    left, right = factors
    low_rank = left @ right.T
    sparse = _shrink(Y - low_rank, threshold)
    residual = low_rank + sparse - Y
    return Pair(
        left - step * (residual @ right) @ torch.linalg.inv(right.T @ right),
        right - step * (residual.T @ left) @ torch.linalg.inv(left.T @ left),
    )


def tiled_pass(Y: Tensor, factors: Pair, threshold: float, rows: int) -> Pair:
    """E R and Eᵀ L for E = clamp(Y − L Rᵀ), by BLAS on so many rows at a time and in place."""
    left, right = factors
    pulls, tile = (
        Pair(torch.empty_like(left), torch.zeros_like(right)),
        Y.new_empty(rows, Y.shape[1]),
    )
    for block, own, pull in zip(
        Y.split(rows), left.split(rows), pulls.rows.split(rows), strict=True
    ):
        residual = torch.addmm(block, own, right.T, alpha=-1, out=tile[: len(block)])
        torch.mm(residual.clamp_(-threshold, threshold), right, out=pull)
        pulls.cols.addmm_(residual.T, own)
    return pulls


def eager_paper(Y: Tensor, rank: int, weights: dict[str, Any], layers: int) -> Answer:
    """Algorithm 1 with its authors' weights, rescaled from n = 1000 and rank 5 as they say."""
    thresholds, steps = weights["ths"][0] * (1000 / len(Y)) * (rank / 5), weights["step"][0]
    u, sigma, v = torch.svd_lowrank(Y - _shrink(Y, thresholds[0]), rank + 3, niter=2)
    factors = Pair(*(side[:, :rank] * sigma[:rank].sqrt() for side in (u, v)))
    for layer in range(1, layers + 1):
        factors = eager_layer(Y, factors, thresholds[layer], steps[layer])
    return lambda: factors.rows @ factors.cols.T


def _shrink(values: Tensor, threshold: float) -> Tensor:
    return values.sign() * (values.abs() - threshold).relu()


def rpca(Y: Tensor, rank: int, tol: float) -> Answer:
    """It centres the data, which adds one to the rank."""
    from rpca import RobustPCA

    fitted = RobustPCA(n_components=rank + 1, tol=tol, verbose=False).fit(Y.numpy())
    return lambda: fitted.low_rank_ + fitted.mean_


def pyrpca(Y: Tensor, rank: int, tol: float) -> Answer:
    from pyrpca import rpca_pcp_ialm

    low_rank, _ = rpca_pcp_ialm(Y.numpy(), 1 / math.sqrt(max(Y.shape)), tol=tol, verbose=False)
    return lambda: low_rank


def skpcp(Y: Tensor, rank: int, tol: float) -> Answer:
    from skpcp import PCP

    fitted = PCP(tol=tol).fit(Y.numpy())
    return lambda: fitted.low_rank_
