"""A researcher's own file: networks, data and losses that know nothing of lrpca but `Split`."""

import os
import signal

import numpy as np
import torch
from lightning.pytorch import Callback, LightningDataModule
from torch import nn

from lrpca.nn import Pair, Split, soft
from lrpca.training.problem import Problem, ProblemSource


class Smoother(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.filter, self.drop = nn.Conv1d(1, 1, width, padding="same"), nn.Dropout(0.05)
        self.cut = nn.Parameter(torch.tensor(0.5))

    def forward(self, Y, sparse):
        low_rank = self.filter(self.drop(Y - sparse).reshape(-1, 1, Y.shape[-1])).view(Y.shape)
        return Split(low_rank, soft(Y - low_rank, self.cut))


class Listed(nn.Module):
    def __init__(self, layers=2, width=5):
        super().__init__()
        self.layers = nn.ModuleList(Smoother(width) for _ in range(layers))

    def forward(self, Y):
        split = Split(Y, 0 * Y)
        for layer in self.layers:
            split = layer(Y, split.sparse)
        return split


class Telling(Listed):
    def forward(self, Y, every_layer=False):
        splits = [Split(Y, 0 * Y)]
        for layer in self.layers:
            splits.append(layer(Y, splits[-1].sparse))
        return splits[1:] if every_layer else splits[-1]


class Pairs(torch.utils.data.Dataset):
    """Its noise comes from the global generators, as that of augmentation does."""

    def __init__(self, count=20, start=0):
        self.seeds = range(start, start + count)

    def __len__(self):
        return len(self.seeds)

    def __getitem__(self, index):
        own = torch.Generator().manual_seed(self.seeds[index])
        X = torch.randn(6, 1, generator=own).repeat(1, 20)
        S = 3.0 * (torch.rand(6, 20, generator=own) < 0.03)
        noise = 0.01 * np.random.rand() * torch.randn(6, 20)
        return {"Y": X + S + noise, "low_rank": X, "sparse": S}


class Endless(torch.utils.data.IterableDataset):
    def __iter__(self):
        while True:
            yield from Pairs()


class Loaders(LightningDataModule):
    def train_dataloader(self):
        return torch.utils.data.DataLoader(Pairs(), 10)


class Weighted(nn.Module):
    def __init__(self, weight=1.0):
        super().__init__()
        self.weight, self.log_spread = weight, nn.Parameter(torch.zeros(()))

    def forward(self, split, batch):
        error = (split.low_rank - batch["low_rank"]).abs().mean()
        return self.weight * (error / self.log_spread.exp() + self.log_spread)


def absolute(split, batch, weight=1.0):
    return weight * (split.low_rank - batch["low_rank"]).abs().nanmean()


class ComplexProblems(ProblemSource):
    def draw(self, rng):
        left, right = (torch.tensor(rng.standard_normal((n, 2, 2)) @ [1, 1j]) for n in (40, 30))
        outliers = torch.tensor(6j * (rng.random((40, 30)) < 0.05))
        return Problem(left @ right.T + outliers, Pair(left, right), 2)


class Terminator(Callback):
    """Sends SIGTERM to its own process in each batch whose number the environment lists."""

    def on_train_batch_start(self, trainer, *_):
        if str(trainer.fit_loop.total_batch_idx) in os.environ.get("STOP_AT", "").split():
            signal.raise_signal(signal.SIGTERM)
