"""The Lightning module. All that a step does follows from the seed and the step's number."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from lrpca.network.checkpoint import (
    LIGHTNING_HEADER,
    LIGHTNING_PREFIX,
    header_of,
    weights_added_since,
)
from lrpca.network.unfolded import UnfoldedNetwork
from lrpca.training.plan import Fit, Loss, Stage, Unrolling
from lrpca.training.problem import ProblemSource

_MOST_FAILURES_IN_A_ROW = 20
# Stages are short, and the gradients of a squared error can be far under Adam's usual epsilon.
_ADAM_BETAS, _ADAM_EPSILON = (0.8, 0.99), 1e-20


class Stream(IntEnum):
    """Independent streams of random problems."""

    TRAINING = 0
    SEARCH = 1
    HELD_OUT = 2

    def rng(self, seed: int, index: int = 0) -> np.random.Generator:
        return np.random.default_rng([seed, self.value, index])


class StagedTraining(LightningModule):
    """Runs the stages as one long fit, so that Lightning can resume it at any step."""

    def __init__(
        self,
        network: UnfoldedNetwork[Any],
        source: ProblemSource,
        stages: list[Stage],
        fit: Fit,
        loss: Loss,
        seed: int,
        record: Mapping[str, Any],
    ) -> None:
        super().__init__()
        self.network, self.source, self.stages = network, source, stages
        self.fit, self.loss, self.seed, self.record = fit, loss, seed, record
        self.failures = 0

    @property
    def total_steps(self) -> int:
        return sum(stage.steps for stage in self.stages)

    def position(self) -> tuple[Stage, int]:
        """The current stage, and the step within it."""
        step = self.global_step
        for stage in self.stages:
            if step < stage.steps:
                return stage, step
            step -= stage.steps
        raise IndexError("training is over")

    def prepare_data(self) -> None:
        self.source.prepare()

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.network.parameters(), betas=_ADAM_BETAS, eps=_ADAM_EPSILON)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        stage, step = self.position()
        optimizer = self.trainer.optimizers[0]
        if step == 0:
            optimizer.state.clear()  # The last stage's gradients were of another loss.
        for group in optimizer.param_groups:
            group["lr"] = self.fit.learning_rate * stage.rate_at(step)
        if self.fit.inherit and stage.adds_layer and step == 0 and stage.last > 1:
            layers = self.network.layers
            layers[stage.last - 1].load_state_dict(layers[stage.last - 2].state_dict())

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        stage, _ = self.position()
        start = (self.global_step * self.trainer.world_size + self.global_rank) * self.fit.batch
        losses, last_errors = [], []
        for index in range(start, start + self.fit.batch):
            problem = self.source.draw(Stream.TRAINING.rng(self.seed, index))
            unrolling = Unrolling(self.network, problem)
            states = unrolling.advance(unrolling.skip(stage.first), stage.last + 1 - stage.first)
            errors = [unrolling.squared_error(state) for state in states]
            losses.append(self.loss(errors))
            last_errors.append(errors[-1].detach().sqrt())
        loss = torch.stack(losses).mean()
        if not loss.requires_grad:  # No learned value had a say; every process must still step.
            loss = loss + 0 * next(self.network.parameters()).sum()
        error = torch.stack(last_errors).mean()
        self.log_dict({"loss": loss, "layer": float(stage.last), "error": error}, batch_size=1)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        gradients = [p.grad for p in self.network.parameters() if p.grad is not None]
        if all(gradient.isfinite().all() for gradient in gradients):
            self.failures = 0
            return
        # One degenerate problem, such as one with equal singular values, should not end a run.
        optimizer.zero_grad(set_to_none=True)
        self.failures += 1
        if self.failures == _MOST_FAILURES_IN_A_ROW:
            raise ValueError(
                f"the gradient was not finite in {self.failures} steps in a row; lower "
                "fit.learning_rate, or check that the data has the rank given"
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[LIGHTNING_HEADER] = header_of(self.network, self.record)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A run may have been begun by an earlier release. Newer weights come last."""
        for name, value in weights_added_since(checkpoint[LIGHTNING_HEADER]).items():
            checkpoint["state_dict"][LIGHTNING_PREFIX + name] = value
            indices = checkpoint["optimizer_states"][0]["param_groups"][0]["params"]
            indices.append(len(indices))

    def log_schedule(self) -> None:
        values = {
            f"{name}/{index:02}": value
            for name, series in self.network.schedule().items()
            for index, value in enumerate(series)
        }
        for logger in self.trainer.loggers:
            logger.log_metrics(values, self.global_step)
