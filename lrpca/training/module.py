"""The one Lightning module, for a user's own Trainer and for every recipe of `lrpca-train`."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from lrpca.network.architectures import known_arguments, remember
from lrpca.network.checkpoint import header_of
from lrpca.network.files import LIGHTNING_HEADER, LIGHTNING_PREFIX, migrated
from lrpca.network.plain import evaluating
from lrpca.training.boards import log_pictures, log_settings, writers
from lrpca.training.objective import LossFunction, Objective, parts_error
from lrpca.training.plan import Stage, layer_stages, require_count

_MOST_FAILURES_IN_A_ROW = 20


class TrainingModule(LightningModule):
    """Trains any module that maps Y to a `Split`, on batches that are dicts with `Y` and targets.

    It logs `loss`, `learning_rate`, `gradient_norm` and `val_loss`, and if the batch has a
    `low_rank`, its relative `error` and `val_error`. TensorBoard also gets pictures of the parts.
    A step whose gradient is not finite is skipped. Lightning's `load_from_checkpoint` needs the
    `network=`, and any `loss=`, again.

    Args:
        network: The module. It is trained in place.
        loss: `loss(split, batch)`, which returns one number. If it is a module, its weights learn
            too. By default, the mean squared errors of whichever of `low_rank` and `sparse` the
            batch has, added up.
        optimizer: A function from the parameters to an optimiser. By default, Adam at 0.001.
        scheduler: A function from the optimiser to a scheduler, which is stepped after each epoch,
            or to Lightning's dict of a `scheduler` and its `interval`.
        over: "last" takes the loss at the last layer, and "all" takes its mean over the layers.
        stage_steps: If not 0, training is layer-wise: stage k trains the network as far as layer k,
            for this many steps. After the last stage, the whole network learns until the Trainer
            stops. The network needs `forward(Y, every_layer=True)`, which returns a list with a
            `Split` for each layer, or an `nn.ModuleList` named `layers` that `forward` loops over.
        window: Only this many of a stage's deepest layers learn. By default, all.
        inherit: Whether each new layer starts as a copy of the one before it.
        config: The arguments of the network's constructor, as for `save_checkpoint`. With them,
            `load_pretrained` also reads the checkpoints that Lightning writes.
    """

    def __init__(
        self,
        network: nn.Module,
        loss: LossFunction | Objective | None = None,
        optimizer: Callable[[list[nn.Parameter]], Optimizer] | None = None,
        scheduler: Callable[[Optimizer], Any] | None = None,
        *,
        over: str = "last",
        stage_steps: int = 0,
        window: int | None = None,
        inherit: bool = False,
        config: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        require_count("stage_steps", stage_steps)
        require_count("window", 1 if window is None else window, 1)
        for name, make in (("optimizer", optimizer), ("scheduler", scheduler)):
            if not (make is None or callable(make)):
                raise TypeError(f"{name} must be a function that makes one, as `lambda x: ...` is")
        if config is not None:
            header_of(network, {}, config)  # It refuses arguments that would build another network.
            remember(network, config)
        self.network = network
        if not network.training:  # As it comes from a checkpoint.
            network.train()
        self.objective = (
            loss if isinstance(loss, Objective) else Objective(loss or parts_error, over)
        )
        self._optimizer = optimizer or partial(torch.optim.Adam, lr=1e-3)
        self._scheduler = scheduler
        self._stage_steps, self._window, self._inherit = stage_steps, window, inherit
        self._failures = 0
        self.stages: list[Stage] = []
        """A recipe sets them. Otherwise they are planned at the first batch."""
        arguments = {}
        with suppress(TypeError, ValueError):  # A network that cannot be saved can still learn.
            arguments = dict(known_arguments(network) or {})
        self.settings: Mapping[str, Any] = {
            "network": type(network).__name__,
            "model": arguments,
            "loss": getattr(loss or parts_error, "__name__", type(loss).__name__),
            "fit": {"over": over, "stage_steps": stage_steps, "window": window, "inherit": inherit},
        }
        """What loggers get as hyperparameters, and checkpoints keep."""

    def forward(self, Y: Tensor, **options: Any) -> Any:
        return self.network(Y, **options)

    def configure_optimizers(self) -> Any:
        self._weights = list(self.parameters())
        optimizer = self._optimizer([*self._weights])
        self._rates: list[Any] = [group.get("lr") for group in optimizer.param_groups]
        if self._scheduler is None:
            return optimizer
        made = self._scheduler(optimizer)
        options = dict(made) if isinstance(made, Mapping) else {"scheduler": made}
        if isinstance(options["scheduler"], ReduceLROnPlateau):
            options.setdefault("monitor", "val_loss" if self.trainer.enable_validation else "loss")
        return {"optimizer": optimizer, "lr_scheduler": options}

    def on_fit_start(self) -> None:
        optimizer = self.trainer.optimizers[0]
        used = {"name": type(optimizer).__name__, "lr": optimizer.defaults.get("lr")}
        log_settings(self.trainer, {"optimizer": used, **self.settings})

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self._stage_steps and not self.stages:
            self._plan(batch)
        stage, step = self._position()
        if not self.stages or (stage is None and step):
            return
        optimizer = self.trainer.optimizers[0]
        if step == 0:
            optimizer.state.clear()  # The last stage's gradients were of another loss.
            if stage and self._inherit:
                self.objective.inherit(self.network, stage, self._depth)
        if self._scheduler is None:
            for group, rate in zip(optimizer.param_groups, self._rates, strict=True):
                group["lr"] = rate * (stage.rate_at(step) if stage else 1)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        stage, _ = self._position()
        loss, error, size = self.objective(self.network, batch, stage)
        if stage and not loss.requires_grad:  # No learned value had a say; all processes must step.
            loss = loss + 0 * next(self.network.parameters()).real.sum()
        self.log("loss", loss, prog_bar=True, batch_size=size)
        if error is not None:
            self.log("error", error, batch_size=size)
        return loss

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        if stage := self._position()[0]:
            for weight in self.objective.held_fixed(self.network, stage, self._depth):
                weight.grad = None
        norm = nn.utils.get_total_norm([x.grad for x in self._weights if x.grad is not None])
        figures = {"gradient_norm": norm, "learning_rate": optimizer.param_groups[0].get("lr")}
        if self._depth > 1:
            figures["layer"] = stage.last if stage else self._depth - 1
        self._note({name: float(x) for name, x in figures.items() if x is not None})
        self._failures = 0 if norm.isfinite() else self._failures + 1
        if self._failures:  # One degenerate problem should not end a run.
            optimizer.zero_grad(set_to_none=True)
        if self._failures == _MOST_FAILURES_IN_A_ROW:
            raise ValueError(
                f"the gradient was not finite in {self._failures} steps in a row; lower the "
                "learning rate, or check the data for NaN, and that it has the rank given"
            )

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if self.trainer.is_last_batch and not sum(self.trainer.num_val_batches):
            self._show(batch)

    def on_train_end(self) -> None:
        is_early = self._position()[0] not in (None, *self.stages[-1:])
        if is_early and self._stage_steps and not getattr(self.trainer, "fast_dev_run", False):
            warnings.warn(
                f"training ended before its last stage; {self._depth} layers need "
                f"{self._depth * self._stage_steps} steps, so train longer or lower stage_steps",
                stacklevel=1,
            )

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._measure("val", batch)
        if batch_idx == dataloader_idx == 0 and not self.trainer.sanity_checking:
            self._show(batch)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._measure("test", batch)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Any:
        return self(batch["Y"])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        with suppress(Exception):  # It runs the user's constructor, and Lightning needs no header.
            checkpoint[LIGHTNING_HEADER] = header_of(self.network, self.settings)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A run may have been begun by an earlier release. What has changed since comes last."""
        state = checkpoint["state_dict"]
        if LIGHTNING_HEADER not in checkpoint:  # The mask layer had a module of its own.
            state = {
                LIGHTNING_PREFIX + name.removeprefix("layer.") if name[:6] == "layer." else name: x
                for name, x in state.items()
            }
        else:
            old = {name.removeprefix(LIGHTNING_PREFIX): x for name, x in state.items()}
            new = migrated(checkpoint[LIGHTNING_HEADER], old)
            if new.keys() != old.keys():
                state = {LIGHTNING_PREFIX + name: x for name, x in new.items()}
                (optimizer,), kept = checkpoint["optimizer_states"], len(new.keys() & old.keys())
                optimizer["param_groups"][0]["params"] = list(range(len(new)))
                optimizer["state"] = {k: x for k, x in optimizer["state"].items() if k < kept}
        checkpoint["state_dict"] = state

    @property
    def _depth(self) -> int:
        return max((stage.last + 1 for stage in self.stages), default=0)

    def _plan(self, batch: Any) -> None:
        with (
            torch.no_grad(),
            evaluating(self.network),
            self.trainer.precision_plugin.forward_context(),
        ):
            depth = self.objective.depth(self.network, batch)
        if depth == 1:
            raise ValueError(
                f"stage_steps needs layers, and {type(self.network).__name__} shows only one; give "
                "it forward(Y, every_layer=True), or an nn.ModuleList named `layers`"
            )
        self.stages = layer_stages(depth, self._stage_steps, self._window)

    def _reach(self) -> Stage | None:
        """The layers that a fit has trained so far. Deeper ones would only spoil their result."""
        stage = self._position(ago=1)[0] if self.trainer.state.fn == "fit" else None
        return stage and Stage(0, stage.last, 0)

    def _position(self, ago: int = 0) -> tuple[Stage | None, int]:
        """The stage of so many steps ago, or None after the last, and the step within it."""
        step = self.global_step - ago
        for stage in self.stages:
            if step < stage.steps:
                return stage, step
            step -= stage.steps
        return None, step

    def _measure(self, prefix: str, batch: Any) -> None:
        loss, error, size = self.objective(self.network, batch, self._reach())
        self.log(f"{prefix}_loss", loss, prog_bar=True, batch_size=size, sync_dist=True)
        if error is not None:
            self.log(f"{prefix}_error", error, batch_size=size, sync_dist=True)

    def _note(self, figures: dict[str, float]) -> None:
        """Straight to the loggers, since each call of `log` costs time for all that it holds."""
        trainer: Any = self.trainer
        trainer.callback_metrics.update({name: torch.tensor(x) for name, x in figures.items()})
        if trainer.log_every_n_steps and (self.global_step + 1) % trainer.log_every_n_steps == 0:
            for logger in trainer.loggers:
                logger.log_metrics(figures, self.global_step)

    def _show(self, batch: Any) -> None:
        if not writers(self.trainer):
            return
        with (
            torch.no_grad(),
            evaluating(self.network),
            self.trainer.precision_plugin.forward_context(),
        ):
            example = self.objective.example(self.network, batch, self._reach())
        if example is not None:
            log_pictures(self.trainer, *example)
