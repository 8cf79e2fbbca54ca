"""The objects that a config's sections stand for: loss, optimiser, scheduler, loggers and data."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial, reduce
from operator import getitem
from pathlib import Path
from typing import Any

import torch
from hydra.utils import instantiate
from torch.optim import Optimizer

from lrpca.training.keys import check_keys, target_of
from lrpca.training.objective import LossFunction
from lrpca.training.plan import Loss, require_choice, require_positive

# Stages are short, and the gradients of a squared error can be far under Adam's usual epsilon.
_STAGED_ADAM = partial(torch.optim.Adam, betas=(0.8, 0.99), eps=1e-20, foreach=True)


def built(config: Mapping[str, Any], path: str, **changes: Any) -> Any:
    """The section at `path`, with its keys checked. A part whose `_target_` is null is None."""
    check_keys(config, path)
    section = dict(reduce(getitem, path.split("."), config))
    for key, part in section.items():
        if _is_unset(part):
            if len(part) > 1:
                raise ValueError(f"{path}.{key} has arguments, and needs {path}.{key}._target_=...")
            section[key] = None
    return instantiate(section | changes, _convert_="all")


def _is_unset(part: Any) -> bool:
    return isinstance(part, Mapping) and part.get("_target_", "") is None


def loss_of(config: Mapping[str, Any]) -> LossFunction | Loss:
    """`_target_` is a class, a function that makes a loss, or the loss itself."""
    section = config["loss"]
    if not isinstance(section, Mapping) or section.get("_target_") is None:
        check_keys(config, "loss", Loss)
        return Loss(**{key: x for key, x in section.items() if key != "_target_"})
    target, named = target_of(section), _parameters(section)
    own = {k: x for k, x in section.items() if k in named or k not in ("kind", "over", "floor")}
    open_places = [name for name, x in named.items() if x.default is x.empty and name not in own]
    if not isinstance(target, type) and len(open_places) >= 2:
        own["_partial_"] = True
    loss: LossFunction = built({**config, "loss": own}, "loss")
    if not callable(loss):
        raise ValueError(f"loss._target_ must give loss(split, batch), got {type(loss).__name__}")
    return loss


def optimization(
    config: Mapping[str, Any],
    trainer: Mapping[str, Any],
    rate: float,
    usual: Callable[..., Optimizer] = _STAGED_ADAM,
) -> tuple[Callable[..., Optimizer], Callable[[Optimizer], Any] | None]:
    """What makes the optimiser and the scheduler, for a Trainer with these arguments.

    `rate` and `usual` stand in for an `lr` and a `_target_` that are null.
    """
    optimizer, scheduler = _optimizer(config, rate, usual), _scheduler(config, trainer)
    trial = optimizer([torch.nn.Parameter(torch.zeros(1, 1))])  # Mistakes show before the work.
    if scheduler is not None:
        scheduler(trial)
    return optimizer, scheduler


def _optimizer(
    config: Mapping[str, Any], rate: float, usual: Callable[..., Optimizer]
) -> Callable[..., Optimizer]:
    section = _section(config, "optimizer")
    section["lr"] = rate if section.get("lr") is None else section["lr"]
    require_positive("optimizer.lr", section["lr"])
    if section.get("_target_") is None:
        section.pop("_target_", None)
        check_keys({"optimizer": section}, "optimizer", usual)
        return partial(usual, **section)
    make: Callable[..., Optimizer] = built({"optimizer": section}, "optimizer", _partial_=True)
    return make


def _scheduler(
    config: Mapping[str, Any], trainer: Mapping[str, Any]
) -> Callable[[Optimizer], Any] | None:
    section = _section(config, "scheduler")
    interval, monitor = section.pop("interval", None), section.pop("monitor", None)
    if section.get("_target_") is None:
        if any(value is not None for value in section.values()):
            raise ValueError("the scheduler has arguments, and needs scheduler._target_=...")
        return None
    in_steps = trainer.get("check_val_every_n_epoch", 1) is None  # The run has no epochs.
    intervals = ("step",) if in_steps else ("epoch", "step")
    require_choice("scheduler.interval", interval := interval or intervals[0], *intervals)
    if section.get("T_max", 0) is None:
        section["T_max"] = trainer.get(f"max_{interval}s")
        require_positive(f"scheduler.T_max, or else trainer.max_{interval}s,", section["T_max"])
    options = {"interval": interval} | ({} if monitor is None else {"monitor": monitor})
    make = built({"scheduler": section}, "scheduler", _partial_=True)
    if in_steps and make.func is torch.optim.lr_scheduler.ReduceLROnPlateau:
        options["frequency"] = trainer.get("val_check_interval", 1)
    return partial(_scheduled, make, options)


def _scheduled(make: Callable[..., Any], options: dict[str, Any], optimizer: Optimizer) -> Any:
    return {"scheduler": make(optimizer), **options}


def listed(config: Mapping[str, Any], name: str, folder: Path) -> list[Any]:
    """The loggers or the callbacks, each under a name of its own. They write into `folder`."""
    found = []
    for key, entry in _section(config, name).items():
        if entry is None:
            continue
        if not (isinstance(entry, Mapping) and entry.get("_target_")):
            raise ValueError(f"{name}.{key} names no class; write +{name}.NAME._target_=CLASS")
        places = {"save_dir": str(folder), "dirpath": str(folder / "checkpoints")}
        taken = _parameters(entry)
        unset = {key: x for key, x in places.items() if key in taken and entry.get(key) is None}
        found.append(built(config, f"{name}.{key}", **unset))
    return found


def _parameters(section: Mapping[str, Any]) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(target_of(section)).parameters
    except (TypeError, ValueError):
        return {}


def _section(config: Mapping[str, Any], name: str) -> dict[str, Any]:
    section = config.get(name) or {}
    if not isinstance(section, Mapping):
        raise ValueError(f"{name} is a section; set one of its keys, as in {name}.KEY=VALUE")
    return {key: value for key, value in section.items() if key != "_partial_"}
