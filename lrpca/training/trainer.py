"""Lightning's Trainer, set up for runs that can be stopped, and resumed at any step."""

import logging
import math
import signal
import sys
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from lightning.pytorch import Callback, LightningDataModule, Trainer
from lightning.pytorch.accelerators import MPSAccelerator
from lightning.pytorch.callbacks import Checkpoint, ProgressBar, Timer
from lightning.pytorch.utilities.exceptions import MisconfigurationException, SIGTERMException
from lightning.pytorch.utilities.rank_zero import rank_zero_only

from lrpca.network.unfolded import UnfoldedNetwork
from lrpca.training.folder import replacing
from lrpca.training.keys import check_keys
from lrpca.training.module import TrainingModule
from lrpca.training.plan import require_count
from lrpca.training.sections import built, listed

_LARGEST_GRADIENT = 1.0
# A run on drawn problems validates ten times, if that is so many steps apart, and at least twice.
_LEAST_INTERVAL, _MOST_INTERVAL = 50, 250


class CutShort(Exception):
    """The run stopped before its end, at its time limit or by SIGTERM."""

    def __init__(self, state: Path, is_terminated: bool) -> None:
        self.state, self.is_terminated = state, is_terminated


@contextmanager
def as_bad_setting() -> Iterator[None]:
    """For constructors that take a config section as it stands."""
    try:
        yield
    except (MisconfigurationException, TypeError) as error:
        raise ValueError(f"a setting was refused: {error}") from error


def trainer_options(config: Mapping[str, Any], steps: int | None) -> dict[str, Any]:
    """The section `trainer` with our defaults. Only a run on drawn problems knows its `steps`."""
    check_keys(config, "trainer", Trainer)
    options = dict(built(config, "trainer"))
    for key in options.keys() & {"logger", "callbacks"}:
        raise ValueError(f"trainer.{key} is set by the config group of that name, as in {key}=none")
    alone = options.get("devices") == 1 and options.get("num_nodes", 1) == 1
    defaults: dict[str, Any] = {
        # Layers that a stage does not reach get no gradient.
        "strategy": "auto" if alone else "ddp_find_unused_parameters_true",
        "gradient_clip_val": _LARGEST_GRADIENT,
        "log_every_n_steps": 1,
        "enable_model_summary": False,
    }
    if steps is not None:
        for key in options.keys() & {"max_steps", "max_epochs"}:
            raise ValueError(f"trainer.{key} is set by the run itself, from `fit`; leave it out")
        require_count(
            "trainer.accumulate_grad_batches", each := options.get("accumulate_grad_batches", 1), 1
        )
        interval = min(max(steps // 10, _LEAST_INTERVAL), _MOST_INTERVAL, steps // 2 or 1)
        defaults |= {"max_steps": steps, "max_epochs": -1, "num_sanity_val_steps": 0}
        defaults |= {"val_check_interval": interval * each, "check_val_every_n_epoch": None}
    return defaults | options | {"accelerator": _accelerator(options.get("accelerator", "auto"))}


class Session:
    """One fit of a run. It saves its `state` as it goes, and takes it up again from there."""

    @as_bad_setting()
    def __init__(
        self,
        config: Mapping[str, Any],
        options: Mapping[str, Any],
        logs: Path,
        state: Path,
        started: float,
    ) -> None:
        """`started` is when the command began, by `time.monotonic`."""
        logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
        # Lightning's advice on data loaders and checkpoints is for the ones that it manages.
        warnings.filterwarnings("ignore", ".*(resuming from a checkpoint that ended|LeafSpec).*")
        warnings.filterwarnings(
            "ignore", ".*(than the logging interval|have many workers|length of `list`).*"
        )
        options, callbacks = dict(options), listed(config, "callbacks", logs)
        # Lightning's own timer would end the fit as if it were finished, and stay expired.
        timers = [Timer(options.pop("max_time", None)), *filter(_is_timer, callbacks)]
        limit = min(math.inf if (x := t.time_remaining()) is None else x for t in timers)
        callbacks = [callback for callback in callbacks if not _is_timer(callback)]
        self.is_trial = bool(options.get("fast_dev_run"))
        self._keeper = _Keeper(state, config["save_every"], started + limit)
        for key, kind in (
            ("enable_checkpointing", Checkpoint),
            ("enable_progress_bar", ProgressBar),
        ):
            options.setdefault(key, any(isinstance(callback, kind) for callback in callbacks))
        # Under SLURM, Lightning resumes from whatever hpc_ckpt file it finds in this folder.
        options["default_root_dir"] = logs
        self.trainer = Trainer(
            logger=listed(config, "logger", logs) or False,
            callbacks=callbacks if self.is_trial else [self._keeper, *callbacks],
            **options,
        )

    def fit(self, task: TrainingModule, data: LightningDataModule) -> None:
        state = self._keeper.path
        resume_from = state if state.exists() and not self.is_trial else None
        try:
            self.trainer.fit(task, datamodule=data, ckpt_path=resume_from, weights_only=True)
        except SIGTERMException:  # It came before the first step.
            raise CutShort(state, is_terminated=True) from None
        except MisconfigurationException as error:
            raise ValueError(f"a setting was refused: {error}") from error
        if self._keeper.is_terminated:
            raise CutShort(state, is_terminated=True)

    def save(self) -> None:
        self._keeper.save(self.trainer)


def _is_timer(callback: Callback) -> bool:
    return isinstance(callback, Timer)


class _Keeper(Callback):
    """Saves the state every so many steps, after each epoch, and before it stops the run."""

    def __init__(self, path: Path, every: int, deadline: float) -> None:
        self.path, self.every, self.deadline = path, every, deadline
        self.is_terminated = False

    def on_train_start(self, trainer: Trainer, task: Any) -> None:
        self._step, self.is_terminated = trainer.global_step, trainer.received_sigterm
        # Lightning's handler would save nothing, and exit with 0. It restores the caller's later.
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, lambda *_: setattr(self, "is_terminated", True))

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        has_stepped, self._step = trainer.global_step != self._step, trainer.global_step
        ends_epoch = trainer.is_last_batch or trainer.global_step == trainer.max_steps
        if has_stepped and not ends_epoch:
            self._pause(trainer, is_due=trainer.global_step % self.every == 0)

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        self._pause(trainer, is_due=True)

    def _pause(self, trainer: Trainer, is_due: bool) -> None:
        """All processes agree on whether to stop."""
        agreed = partial(trainer.strategy.reduce_boolean_decision, all=False)
        must_stop = agreed(self.is_terminated or time.monotonic() > self.deadline)
        if is_due or must_stop:
            self.save(trainer)
            self._report(trainer)
        if must_stop and not trainer.fit_loop.done:
            raise CutShort(self.path, agreed(self.is_terminated))

    def save(self, trainer: Trainer) -> None:
        """Lightning would stage the file in the temporary folder, whence a move is not atomic."""
        # Every process must take part, but only the first one writes.
        with replacing(self.path) if trainer.is_global_zero else nullcontext(self.path) as file:
            trainer.save_checkpoint(file, weights_only=False)
        if isinstance(network := trainer.lightning_module.network, UnfoldedNetwork):
            learned = network.schedule().items()
            values = {f"{name}/{k:02}": x for name, each in learned for k, x in enumerate(each)}
            for logger in trainer.loggers:
                logger.log_metrics(values, trainer.global_step)

    def _report(self, trainer: Trainer) -> None:
        place = f"step {trainer.global_step}"
        place += f"/{trainer.max_steps}" if trainer.max_steps > 0 else ""
        if (trainer.max_epochs or 0) > 0:
            place += f", epoch {trainer.current_epoch + 1}/{trainer.max_epochs}"
        metrics = trainer.callback_metrics
        names = [x for x in ("layer", "loss", "error", "val_loss", "val_error") if x in metrics]
        if names and trainer.progress_bar_callback is None:
            say(f"{place}: " + ", ".join(f"{name} {float(metrics[name]):.3g}" for name in names))


def _accelerator(asked: str) -> str:
    """Lightning would take Apple's GPU (MPS) where there is one, and that has no float64."""
    if asked == "mps" or (asked == "gpu" and MPSAccelerator.is_available()):
        raise ValueError("MPS has no float64, which lrpca needs; use trainer.accelerator=cpu")
    if not MPSAccelerator.is_available():
        return asked
    warnings.filterwarnings("ignore", "GPU available but not used")
    return "cpu" if asked == "auto" else asked


@rank_zero_only
def say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
