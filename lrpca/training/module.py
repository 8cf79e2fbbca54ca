"""The Lightning module. All that a step does follows from the seed and the step's number."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any, cast

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from lrpca.network.checkpoint import header_of, shapes_of
from lrpca.network.files import LIGHTNING_HEADER, LIGHTNING_PREFIX, migrated
from lrpca.network.unfolded import UnfoldedNetwork
from lrpca.training.plan import Fit, Loss, Stage, TailFit, plan_stages
from lrpca.training.problem import Learner, ProblemSource
from lrpca.training.steps import step_losses

_MOST_FAILURES_IN_A_ROW = 20
# Stages are short, and the gradients of a squared error can be far under Adam's usual epsilon.
_ADAM_BETAS, _ADAM_EPSILON = (0.8, 0.99), 1e-20


class Stream(IntEnum):
    """Independent streams of random problems."""

    TRAINING = 0
    SEARCH = 1
    HELD_OUT = 2
    MASKS = 3

    def rng(self, seed: int, index: int = 0) -> np.random.Generator:
        return np.random.default_rng([seed, self.value, index])


class StagedTraining(LightningModule):
    """Runs the stages as one long fit, so that Lightning can resume it at any step."""

    def __init__(
        self,
        network: UnfoldedNetwork[Any],
        source: ProblemSource,
        fit: Fit,
        tail: TailFit,
        loss: Loss,
        seed: int,
        record: Mapping[str, Any],
    ) -> None:
        super().__init__()
        self.network, self.source = network, source
        self._in_part = source.learner(network) is not network
        self.stages = plan_stages(self.learner, fit, tail)
        self.fit, self.loss, self.seed, self.record = fit, loss, seed, record
        self.failures = 0

    @property
    def learner(self) -> Learner:
        """Not an attribute: as a second submodule, its weights would be saved twice."""
        return cast(Learner, self.network.covariance) if self._in_part else self.network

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
        if self.fit.inherit and step == 0:
            self._inherit(stage)

    def _inherit(self, stage: Stage) -> None:
        layers, tail = self.learner.layers, self.learner.tail
        if stage.adds_layer and stage.last > 1:
            _copy_if_alike(layers[stage.last - 2], layers[stage.last - 1])
        elif self._in_part and tail is not None and stage.first > len(layers) > 0:
            _copy_if_alike(layers[-1], tail)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        stage, _ = self.position()
        start = (self.global_step * self.trainer.world_size + self.global_rank) * self.fit.batch
        indices = range(start, start + self.fit.batch)
        problems = (self.source.draw(Stream.TRAINING.rng(self.seed, index)) for index in indices)
        losses, last_errors = step_losses(self.learner, list(problems), stage, self.loss)
        loss = losses.mean()
        if not loss.requires_grad:  # No learned value had a say; every process must still step.
            loss = loss + 0 * next(self.network.parameters()).sum()
        error = last_errors.sqrt().mean()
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
        """A run may have been begun by an earlier release. What has changed since comes last."""
        old = {k.removeprefix(LIGHTNING_PREFIX): x for k, x in checkpoint["state_dict"].items()}
        new = migrated(checkpoint[LIGHTNING_HEADER], old)
        checkpoint["state_dict"] = {LIGHTNING_PREFIX + name: x for name, x in new.items()}
        if new.keys() != old.keys():
            (optimizer,), kept = checkpoint["optimizer_states"], len(new.keys() & old.keys())
            optimizer["param_groups"][0]["params"] = list(range(len(new)))
            optimizer["state"] = {k: x for k, x in optimizer["state"].items() if k < kept}

    def log_schedule(self) -> None:
        values = {
            f"{name}/{index:02}": value
            for name, series in self.network.schedule().items()
            for index, value in enumerate(series)
        }
        for logger in self.trainer.loggers:
            logger.log_metrics(values, self.global_step)


def _copy_if_alike(source: torch.nn.Module, layer: torch.nn.Module) -> None:
    """In a layer of another class, a weight of the same name may mean something else."""
    if type(source) is type(layer) and shapes_of(source) == shapes_of(layer):
        layer.load_state_dict(source.state_dict())
