"""Ultrasound frames into tissue and blood, in the style of CORONA (Solomon et al., 2019).

`python examples/corona.py [STEPS]` trains on generated complex movies, and compares the result.
"""

import sys
import warnings

import lightning
import torch
from torch import nn

import lrpca
from lrpca.nn import Split, TrainingModule, soft, svt

SIDE, FRAMES = 24, 16


class CoronaLayer(nn.Module):
    """L ← svt(P₁∗Y + P₃∗S + P₅∗L, λ₁),  S ← 𝒯(P₂∗Y + P₄∗S + P₆∗L, λ₂).

    𝒯 shrinks each pixel's course as a whole. λ₁ is a share of the largest singular value, and λ₂
    of the mean size of a course. It starts as a proximal gradient step on ‖Y − L − S‖².
    """

    def __init__(self):
        super().__init__()
        self.mix = nn.Conv2d(3, 2, 3, padding=1, bias=False, dtype=torch.complex64)
        self.mix.weight.data.zero_()[..., 1, 1] = torch.tensor([[1, 1, -1], [1, -1, 1]]) / 2
        self.logits = nn.Parameter(torch.tensor([-3.0, 0.0]))

    def forward(self, Y, split):
        frames = torch.stack([Y, *split], -2).view(-1, 3, SIDE, SIDE)
        L, S = self.mix(frames).view(*Y.shape[:-1], 2, -1).unbind(-2)
        shares, sizes = self.logits.sigmoid(), torch.linalg.vector_norm(S, dim=-2, keepdim=True)
        L = svt(L, 0.4 * shares[0] * torch.linalg.matrix_norm(L, 2))
        kept = soft(sizes, 1.8 * shares[1] * sizes.mean(-1, keepdim=True))
        return Split(L, S * kept / (sizes + 1e-9))


class Corona(nn.Module):
    """Y is (..., frames, pixels). It is told no rank."""

    def __init__(self, layers=6):
        super().__init__()
        self.layers = nn.ModuleList(CoronaLayer() for _ in range(layers))

    def forward(self, Y):
        split = Split(torch.zeros_like(Y), torch.zeros_like(Y))
        for layer in self.layers:
            split = layer(Y, split)
        return split


def movie(seed):
    """Speckled tissue that sways, and faint bubbles that flow along two vessels, with noise."""
    torch.manual_seed(seed)
    time, waves = torch.arange(FRAMES)[:, None, None], torch.fft.fftfreq(SIDE)
    sway = 0.3 * torch.sin(0.4 * torch.rand(()) * time + 6 * torch.rand(()))
    spectrum = torch.randn(SIDE, SIDE, dtype=torch.complex64)
    spectrum *= torch.exp(-20 * (waves[:, None] ** 2 + waves**2))
    L = torch.fft.ifft2(spectrum * torch.exp(6.28j * sway * waves)).flatten(1)
    pixels = (torch.arange(SIDE)[:, None] + 1j * torch.arange(SIDE)).flatten()
    vessels = SIDE * torch.view_as_complex(0.2 + 0.6 * torch.rand(2, 1, 2))
    along = (SIDE * torch.rand(2, 3) + (0.5 + torch.rand(2, 3)) * time) % SIDE - SIDE / 2
    places = vessels + along * torch.exp(6.28j * torch.rand(2, 1))
    echoes = torch.exp(6.28j * (torch.rand(2, 3) + 0.3 * torch.rand(2, 3) * time))
    S = (echoes[..., None] * torch.exp(-(pixels - places[..., None]).abs().square() / 2)).sum(
        (1, 2)
    )
    L = L / L.std()
    return {"Y": L + S + 0.03 * torch.randn_like(L), "low_rank": L, "sparse": S}


if __name__ == "__main__":
    steps = int(sys.argv[1]) if sys.argv[1:] else 600
    movies = torch.utils.data.DataLoader([movie(seed) for seed in range(min(steps, 500))], 4, True)

    def falling(optimizer):
        cosine = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
        return {"scheduler": cosine, "interval": "step"}

    # The default loss is the paper's: the mean squared errors of L and of S.
    trained = Corona()
    task = TrainingModule(trained, None, lambda x: torch.optim.Adam(x, 0.01), falling)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    lightning.Trainer(accelerator="cpu", max_steps=steps, **quiet).fit(task, movies)

    tests = [movie(seed) for seed in range(1000, 1008)]
    methods = {"untrained": Corona(), "trained": trained, "PCP": "pcp", "default": "lrpca"}
    warnings.simplefilter("ignore", lrpca.ConvergenceWarning)
    for name, method in methods.items():
        errors = torch.zeros(2)
        for test in tests:
            result = lrpca.decompose(test["Y"], method=method)
            # A solver's `sparse` has only its outliers, so its whole residual is fairer to it.
            parts = result.low_rank, result.residual if isinstance(method, str) else result.sparse
            for k, truth in enumerate((test["low_rank"], test["sparse"])):
                errors[k] += (parts[k] - truth).norm() / truth.norm() / len(tests)
        print(f"error of L, {name}: {errors[0]:.3f}\nerror of S, {name}: {errors[1]:.3f}")
