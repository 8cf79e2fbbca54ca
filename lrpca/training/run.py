"""A training run from its config to its exported checkpoint."""

import signal
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningDataModule
from lightning.pytorch.utilities.rank_zero import rank_zero_only

from lrpca.network.checkpoint import header_of, load_pretrained, save_checkpoint
from lrpca.training.folder import RunFolder, write_json
from lrpca.training.loaders import seed_globals
from lrpca.training.masks import mask_training
from lrpca.training.plan import require_count
from lrpca.training.problem import ProblemSource
from lrpca.training.recipes import DatasetRecipe, ProblemRecipe
from lrpca.training.sections import built
from lrpca.training.start import starting_network
from lrpca.training.trainer import CutShort, Session, as_bad_setting, say


def train(config: Mapping[str, Any], label: str = "") -> Path:
    """Start or resume the run that `config` describes, and return the exported checkpoint.

    At its time limit it returns the file with its state instead. `label` is for `RunFolder`.
    """
    folder = RunFolder(config, label)
    folder.check()
    if folder.export.exists():
        say(f"This run has finished already: {folder.export}")
        return folder.export
    try:
        return _run(config, folder)
    except CutShort as stop:
        say(f"Stopped before the end. The same command goes on from {stop.state}")
        # Lightning kills the first process if it sees another fail.
        if stop.is_terminated and getattr(rank_zero_only, "rank", 0) == 0:
            raise SystemExit(128 + signal.SIGTERM) from None
        return stop.state


def _run(config: Mapping[str, Any], folder: RunFolder) -> Path:
    started = time.monotonic()
    require_count("seed", config["seed"])
    require_count("save_every", config["save_every"], 1)
    seed_globals(config["seed"])
    record = folder.shareable_settings()
    network, from_model = starting_network(config)
    if not from_model:
        del record["model"]
    with as_bad_setting():
        header_of(network, record)  # A network that cannot be saved is refused before the work.
        recipe = _recipe(config, network)
    recipe.task.settings = record
    masks = mask_training(config, network)
    if not recipe.has_work and masks is None:
        raise ValueError("there is nothing to train; raise fit.stage_steps or fit.joint_steps")

    session = Session(config, recipe.options, folder.path, folder.state, started)
    is_writer = session.trainer.is_global_zero and not session.is_trial
    if folder.state.exists():
        load_pretrained(folder.state)  # Its errors are clearer than Lightning's.
    if is_writer:
        folder.create()
        say(f"{'Resuming' if folder.has_begun else 'Training'} in {folder.path}")
    summary: dict[str, Any] = {}
    if recipe.has_work:
        session.fit(recipe.task, recipe.data)
        summary |= {} if session.is_trial else recipe.finish(session)
    if masks is not None:
        summary["masks"] = masks.run(config, folder, started)
        network.masks = masks.layer
    if session.is_trial:
        say("The trial went through. With trainer.fast_dev_run, nothing is saved")
        return folder.path
    if is_writer:
        write_json(folder.summary, summary)
        save_checkpoint(network, folder.export, record)
    say(f"Exported {folder.export}")
    return folder.export


def _recipe(config: Mapping[str, Any], network: Any) -> DatasetRecipe | ProblemRecipe:
    if not any(weights.requires_grad for weights in network.parameters()):
        raise ValueError(f"there is nothing to train; {type(network).__name__} has no parameters")
    data = built(config, "data")
    if isinstance(data, LightningDataModule):
        return DatasetRecipe(config, network, data)
    if isinstance(data, ProblemSource) or hasattr(data, "draw"):
        return ProblemRecipe(config, network, data)
    raise ValueError(
        "data._target_ must be a ProblemSource or a LightningDataModule, and "
        f"{type(data).__name__} is neither; a Dataset is data.train._target_, in experiment=dataset"
    )
