"""Small targets in an infrared picture, in the style of RPCANet (Wu et al., 2024).

`python examples/rpcanet.py [STEPS]` trains on generated pictures, and compares the result.
"""

import sys
import tempfile
import warnings

import torch
from torch import nn

import lrpca
from lrpca.nn import Split, train

SIDE = 32


def convolutions(width):
    middle = nn.Conv2d(width, width, 3, padding=1), nn.BatchNorm2d(width), nn.ReLU()
    first, last = nn.Conv2d(1, width, 3, padding=1), nn.Conv2d(width, 1, 3, padding=1)
    return nn.Sequential(first, nn.ReLU(), *middle, last)


class RPCANet(nn.Module):
    """In each stage, with convolutions F, G and M of its own:

        B ← D − T + F(D − T),    T ← T + D − B − ε G(T + D − B),    D ← M(B + T)

    The last T is the log odds of a target, so the mask is where `sparse` is above 0.
    """

    def __init__(self, stages=3, width=12):
        super().__init__()
        self.F, self.G = (nn.ModuleList(convolutions(width) for _ in range(stages)) for _ in "FG")
        self.M = nn.ModuleList(convolutions(width) for _ in range(stages - 1))
        self.epsilon = nn.Parameter(torch.ones(stages))

    def forward(self, Y):
        D = Y.reshape(-1, 1, *Y.shape[-2:])
        T = torch.zeros_like(D)
        for k, epsilon in enumerate(self.epsilon):
            B = D - T + self.F[k](D - T)
            T = T + D - B - epsilon * self.G[k](T + D - B)
            D = self.M[k](B + T) if k < len(self.M) else D
        return Split(B.view(Y.shape), T.view(Y.shape))


def mask_loss(split, batch):
    """One less the soft intersection over union, and a pull of B to Y where there is no target."""
    chance, mask = split.sparse.sigmoid(), batch["mask"]
    overlap = (chance * mask).sum() / (chance + mask - chance * mask).sum()
    return 1 - overlap + 0.01 * ((split.low_rank - batch["Y"]) * (1 - mask)).square().mean()


class Pictures(torch.utils.data.Dataset):
    """Clouds with a horizon, two faint spots, and noise. A spot's mask is its brighter half."""

    def __init__(self, count=4000, start=0):
        self.seeds = range(start, start + count)

    def __len__(self):
        return len(self.seeds)

    def __getitem__(self, index):
        own = {"generator": torch.Generator().manual_seed(self.seeds[index])}
        coarse = torch.randn(2, 1, 5, 5, **own)
        clouds, ridge = nn.functional.interpolate(coarse, SIDE, mode="bicubic")[:, 0]
        grid = torch.cartesian_prod(torch.arange(SIDE), torch.arange(SIDE)).view(SIDE, SIDE, 1, 2)
        distances = (grid - 2 - (SIDE - 4) * torch.rand(2, 2, **own)).square().sum(-1)
        spots = torch.exp(-distances / (1 + 3 * torch.rand(2, **own)))
        Y = 0.3 * clouds + 0.5 * (8 * ridge).sigmoid() + spots @ (0.3 + 0.4 * torch.rand(2, **own))
        Y += 0.03 * torch.randn(SIDE, SIDE, **own)
        return {"Y": Y, "mask": (spots.amax(-1) > 0.5).float()}


if __name__ == "__main__":
    steps = int(sys.argv[1]) if sys.argv[1:] else 1500
    with tempfile.TemporaryDirectory() as folder:
        path = train(
            *("experiment=dataset", f"model._target_={__name__}.RPCANet", f"output={folder}"),
            *(f"data.train._target_={__name__}.Pictures", f"+loss._target_={__name__}.mask_loss"),
            *(f"+trainer.max_steps={steps}", "trainer.max_epochs=-1", "optimizer.lr=0.01"),
            *("scheduler=cosine", "scheduler.interval=step"),
        )
        trained = lrpca.load_pretrained(path)

    tests = torch.utils.data.default_collate(list(Pictures(32, start=10**6)))
    methods = {"untrained": RPCANet(), "trained": trained, "PCP": "pcp", "default": "lrpca"}
    warnings.simplefilter("ignore", lrpca.ConvergenceWarning)
    for name, method in methods.items():
        result, mask = lrpca.decompose(tests["Y"], method=method), tests["mask"] > 0
        sparse = result.residual if isinstance(method, str) else result.sparse
        # The trained network has its own threshold. The others get the best one, in hindsight.
        levels = [0] if method is trained else torch.linspace(0, sparse.max(), 100)
        found = [((sparse > x) & mask).sum() / ((sparse > x) | mask).sum() for x in levels]
        print(f"intersection over union, {name}: {max(found):.3f}")
