"""Batches that follow from the seed and their number alone, so that a run resumes exactly."""

import random
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from itertools import count, islice
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule, Trainer
from torch.utils.data import BatchSampler, DataLoader, DistributedSampler, IterableDataset

from lrpca.training.plan import require_count
from lrpca.training.problem import HELD_OUT_PROBLEMS


class Stream(IntEnum):
    """Independent streams of random numbers."""

    TRAINING = 0
    SEARCH = 1
    HELD_OUT = 2
    MASKS = 3
    GLOBAL = 4

    def rng(self, seed: int, index: int = 0) -> np.random.Generator:
        return np.random.default_rng([seed, self.value, index])


def seed_globals(seed: int, with_devices: bool = True) -> None:
    # For each kind of device that is not in use, `torch.manual_seed` formats a traceback.
    (torch if with_devices else torch.default_generator).manual_seed(seed)
    np.random.seed(seed % 2**32)
    random.seed(seed)


@dataclass
class _Loader:
    """It starts only when a batch is asked for, by when a resumed Trainer knows where it is."""

    batches: Callable[[], Iterator[Any]]
    length: int

    def __iter__(self) -> Iterator[Any]:
        yield from self.batches()

    def __len__(self) -> int:
        return self.length


def _next_number(trainer: Trainer, seed: int) -> int:
    """Of the batch to come, among those of all processes. It seeds dropout and augmentation."""
    each = trainer.accumulate_grad_batches
    own = trainer.global_step * each + (trainer.fit_loop.batch_idx + 1) % each
    number = own * trainer.world_size + trainer.global_rank
    own_seed = int(Stream.GLOBAL.rng(seed, number).integers(2**32))
    seed_globals(own_seed, with_devices=trainer.strategy.root_device.type != "cpu")
    return number


class Drawn(LightningDataModule):
    """New batches without end. The whole run is one epoch, and validates on a few held-out ones."""

    trainer: Trainer

    def __init__(
        self,
        draw: Callable[[int], Any],
        held_out: Callable[[], Iterable[Any]],
        prepare: Callable[[], None],
        seed: int,
    ) -> None:
        super().__init__()
        self._draw, self._held_out, self._prepare, self._seed = draw, held_out, prepare, seed

    def prepare_data(self) -> None:
        self._prepare()

    def train_dataloader(self) -> Iterable[Any]:
        return _Loader(
            lambda: (self._draw(_next_number(self.trainer, self._seed)) for _ in count()),
            self.trainer.max_steps * self.trainer.accumulate_grad_batches,
        )

    def val_dataloader(self) -> Iterable[Any]:
        length = sum(1 for _ in islice(self._held_out(), HELD_OUT_PROBLEMS))
        return _Loader(lambda: islice(self._held_out(), length), length) if length else []


class Datasets(LightningDataModule):
    """Any torch `Dataset` of dicts; configs/data/dataset.yaml explains each argument."""

    trainer: Trainer

    def __init__(
        self,
        train: Any,
        val: Any = None,
        batch_size: int = 8,
        shuffle: bool = True,
        drop_last: bool = False,
        num_workers: int = 0,
        pin_memory: bool = False,
        collate_fn: Callable[[list[Any]], Any] | None = None,
    ) -> None:
        super().__init__()
        require_count("data.batch_size", batch_size, 1)
        require_count("data.num_workers", num_workers)
        for name, data in {"train": train, "val": val}.items():
            is_indexed = hasattr(data, "__getitem__") and hasattr(data, "__len__")
            if not (is_indexed or isinstance(data, IterableDataset | None)):
                raise ValueError(f"data.{name} must be a Dataset, got a {type(data).__name__}")
        self.train, self.val, self.seed = train, val, torch.initial_seed()
        self.batch_size, self.shuffle, self.drop_last = batch_size, shuffle, drop_last
        self._options: dict[str, Any] = {
            "num_workers": num_workers,
            "pin_memory": pin_memory,
            "collate_fn": collate_fn,
        }

    def train_dataloader(self) -> Iterable[Any]:
        if isinstance(self.train, IterableDataset):
            return DataLoader(
                self.train, self.batch_size, drop_last=self.drop_last, **self._options
            )
        if not (length := len(self._order(0))):
            raise ValueError(f"data.train has {len(self.train)} items, which make no batch")
        return _Loader(self._rest_of_epoch, length)

    def val_dataloader(self) -> Iterable[Any]:
        return [] if self.val is None else DataLoader(self.val, self.batch_size, **self._options)

    def _order(self, epoch: int) -> BatchSampler:
        world, rank = self.trainer.world_size, self.trainer.global_rank
        own: Any = DistributedSampler(self.train, world, rank, self.shuffle, self.seed % 2**32)
        own.set_epoch(epoch)
        return BatchSampler(own, self.batch_size, self.drop_last)

    def _rest_of_epoch(self) -> Iterator[Any]:
        order = list(self._order(self.trainer.current_epoch))[self.trainer.fit_loop.batch_idx + 1 :]
        _next_number(self.trainer, self.seed)  # Workers take their seeds from torch's.
        batches = iter(DataLoader(self.train, batch_sampler=order, **self._options))
        for _ in order:
            _next_number(self.trainer, self.seed)
            yield next(batches)
