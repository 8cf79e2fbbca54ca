"""The proximal maps of the ℓ₁ norm and the nuclear norm, on batches, real or complex."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


def soft(X: Tensor, threshold: Tensor | float) -> Tensor:
    """Soft thresholding: sgn(x) max(|x| − τ, 0) for each entry. A complex one keeps its phase.

    Args:
        X: A tensor of any shape.
        threshold: τ ≥ 0, a number or a tensor that broadcasts with `X`.
    """
    dropped = X.detach().abs() <= threshold
    # The phase of a tiny entry has a huge derivative, and 0 × inf would be NaN.
    return (X - threshold * X.where(~dropped, 1).sgn()).where(~dropped, 0)


def svt(X: Tensor, threshold: Tensor | float) -> Tensor:
    """Singular value thresholding: U max(Σ − τ, 0) Vᴴ, where U Σ Vᴴ is the SVD of each matrix.

    Its gradient, in `X` and in τ, is finite at repeated and zero singular values, where that of
    `torch.linalg.svd` is not. It has first derivatives only. Half precision is computed in float32.

    Args:
        X: Matrices of shape (..., m, n).
        threshold: τ ≥ 0: a number, or one for each matrix, of shape (...) or (..., 1, 1).
    """
    if X.ndim < 2:
        raise ValueError(f"svt needs matrices of shape (..., m, n), got {tuple(X.shape)}")
    wide = X.to(torch.promote_types(X.dtype, torch.float32))
    tau = torch.as_tensor(threshold, dtype=wide.real.dtype, device=X.device)
    given, batch = tuple(tau.shape), X.shape[:-2]
    while tau.ndim > len(batch) and tau.shape[-1] == 1:
        tau = tau[..., 0]
    sides = zip(tau.shape[::-1], batch[::-1], strict=False)
    if tau.ndim > len(batch) or any(own not in (1, whole) for own, whole in sides):
        raise ValueError(
            f"svt takes one threshold, or one for each matrix; got shape {given} for matrices of "
            f"shape {tuple(X.shape)}"
        )
    shrunk: Tensor = _Shrinkage.apply(wide, tau.expand(batch)[..., None])[0]
    return shrunk.to(X.dtype) if X.is_floating_point() else shrunk


class _Shrinkage(torch.autograd.Function):
    """With f = max(σ − τ, 0), and Uᴴ G V split into its Hermitian part H and the rest K,

        ∂X = U (D ∘ H + E ∘ K) Vᴴ + (I − U Uᴴ) G V (f / σ) Vᴴ + U (f / σ) Uᴴ G (I − V Vᴴ),
        Dᵢⱼ = (fᵢ − fⱼ) / (σᵢ − σⱼ),    Eᵢⱼ = (fᵢ + fⱼ) / (σᵢ + σⱼ).

    Each ratio lies between 0 and 1. At 0 / 0 it is the slope of f.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(X: Tensor, tau: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        U, sigma, Vh = torch.linalg.svd(X, full_matrices=False)
        with _without_autocast(X):
            return (U * (sigma - tau).relu()[..., None, :]) @ Vh, U, sigma, Vh

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*output[1:], inputs[1])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, G: Tensor, *_: Tensor) -> tuple[Tensor, Tensor]:
        U, sigma, Vh, tau = ctx.saved_tensors
        f, slope = (sigma - tau).relu(), (sigma >= tau).to(sigma.dtype)
        (f_i, f_j), (s_i, s_j), (k_i, k_j) = (
            (x[..., :, None], x[..., None, :]) for x in (f, sigma, slope)
        )
        D = torch.where(k_i == k_j, k_i, (f_i - f_j) / (s_i - s_j))
        E = torch.where(s_i + s_j == 0, k_i, (f_i + f_j) / (s_i + s_j))
        kept = E.diagonal(dim1=-2, dim2=-1)  # f / σ
        with _without_autocast(G):
            GV, UG = G @ Vh.mH, U.mH @ G
            core = U.mH @ GV
            inner = (D * (core + core.mH) + E * (core - core.mH)) / 2
            left = U @ inner + (GV - U @ core) * kept[..., None, :]
            by_X = left @ Vh + U @ (kept[..., :, None] * (UG - core @ Vh))
        by_tau = -(core.diagonal(dim1=-2, dim2=-1).real * slope).sum(-1, keepdim=True)
        return by_X, by_tau


def _without_autocast(like: Tensor) -> torch.autocast:
    return torch.autocast("cpu" if like.is_meta else like.device.type, enabled=False)
