"""Training the mask layer: its settings, its batches and its loss."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from hydra.utils import instantiate
from torch import Tensor, nn
from torch.nn.functional import binary_cross_entropy_with_logits

from lrpca.network.checkpoint import load_pretrained
from lrpca.network.masks import MaskLayer
from lrpca.network.unfolded import UnfoldedNetwork
from lrpca.training.folder import RunFolder
from lrpca.training.keys import check_keys
from lrpca.training.loaders import Drawn, Stream
from lrpca.training.module import TrainingModule
from lrpca.training.muon import Muon
from lrpca.training.objective import Objective, Outcome
from lrpca.training.plan import Stage, require_count, require_positive
from lrpca.training.scenes.examples import FULL_SCALE, UNKNOWN
from lrpca.training.scenes.library import Library
from lrpca.training.sections import optimization
from lrpca.training.trainer import Session, as_bad_setting, say, trainer_options

_WARM_UP = 0.03  # Of the steps.
_SPECK = 12.0  # Pixels. A frame with no object loses half its F-measure to this many false ones.
_ENTROPY_WEIGHT = 3.0
_CROPPED_SHARE, _JOINED_SHARE = 0.2, 0.1  # Of the steps.
_CROP_STEP = 16  # Pixels.


@dataclass(frozen=True)
class MaskFit:
    """The config section `masks`; configs/experiment/video.yaml explains each key."""

    films: Mapping[str, Any]
    start: str | None
    steps: int
    batch: int
    learning_rate: float

    def __post_init__(self) -> None:
        require_count("masks.steps", self.steps)
        require_count("masks.batch", self.batch, 1)
        require_positive("masks.learning_rate", self.learning_rate)


def mask_loss(odds: Tensor, truth: Tensor) -> Tensor:
    """Cross-entropy, plus 1 − F of each frame, by which a small object counts like a large one."""
    known, objects = (truth != UNKNOWN).to(odds), (truth == 1).to(odds)
    entropy = binary_cross_entropy_with_logits(odds, objects, known)
    chance = odds.sigmoid() * known
    hits, sizes = (chance * objects).sum((1, 2)), (chance + objects).sum((1, 2))
    return _ENTROPY_WEIGHT * entropy + 1 - ((2 * hits + _SPECK) / (sizes + _SPECK)).mean()


def _reshaped(rng: np.random.Generator, examples: np.ndarray) -> np.ndarray:
    """Mostly as they are. The layer must also know small pictures, and large ones with seams."""
    chance = rng.random()
    if chance < _CROPPED_SHARE:
        for axis in (1, 2):
            length = _CROP_STEP * rng.integers(1, examples.shape[axis] // _CROP_STEP)
            start = rng.integers(examples.shape[axis] - length + 1)
            examples = examples.take(range(start, start + length), axis)
    elif chance < _CROPPED_SHARE + _JOINED_SHARE:
        for axis in (1, 2):
            if len(examples) % 2 == 0:
                examples = np.concatenate(np.split(examples, 2), axis)
    return examples


def _unpacked(examples: np.ndarray, device: torch.device | None = None) -> dict[str, Tensor]:
    stored = torch.from_numpy(examples).to(device)
    evidence = stored[..., :-1].float().div_(FULL_SCALE).permute(0, 3, 1, 2)
    return {"Y": evidence, "mask": stored[..., -1]}


@torch.no_grad()
def f_measure(layer: MaskLayer, films: Iterable[np.ndarray]) -> float | None:
    """The mean over the `films` that show an object, each given as its examples."""
    scores = []
    for examples in films:
        evidence, truth = _unpacked(examples, next(layer.parameters()).device).values()
        found, objects = (layer(evidence) > 0) & (truth != UNKNOWN), truth == 1
        if objects.any():
            scores.append(float(2 * (found & objects).sum() / (found.sum() + objects.sum())))
    return float(np.mean(scores)) if scores else None


def mask_training(config: Mapping[str, Any], network: nn.Module) -> "MaskTraining | None":
    """The part of a run that the section `masks` describes, if there is one."""
    if config.get("masks") is None:
        return None
    check_keys(config, "masks", MaskFit)
    with as_bad_setting():
        fit = MaskFit(**config["masks"])
    if not fit.steps:
        return None
    if not isinstance(network, UnfoldedNetwork):
        raise ValueError("only a network of init and step has a mask layer; set masks.steps=0")
    source = network
    if fit.start is not None and not hasattr(network, "masks"):
        source = load_pretrained(str(fit.start))
        if not hasattr(source, "masks"):
            raise ValueError(f"masks.start needs a mask layer, as in `video`; {fit.start} has none")
    layer = getattr(source, "masks", None) or MaskLayer()
    library = instantiate(fit.films, _convert_="all")
    return MaskTraining(copy.deepcopy(layer).train(), library, fit, config["seed"])


class MaskTraining:
    def __init__(self, layer: MaskLayer, library: Library, fit: MaskFit, seed: int) -> None:
        self.layer, self.library, self.fit, self.seed = layer, library, fit, seed

    def run(self, config: Mapping[str, Any], folder: RunFolder, started: float) -> dict[str, Any]:
        """Train, or go on training, and return the F-measure on the held-out films."""
        before, options = copy.deepcopy(self.layer), trainer_options(config, self.fit.steps)
        with as_bad_setting():
            optimizer, scheduler = optimization(config, options, self.fit.learning_rate, Muon)
        task = TrainingModule(self.layer, _MaskObjective(), optimizer, scheduler)
        task.stages, task.settings = [_WarmedUp(0, 0, self.fit.steps)], folder.shareable_settings()
        session = Session(config, options, folder.path / "masks", folder.mask_state, started)
        prepare = partial(self.library.prepare, self.seed)
        say("Training the mask layer")
        session.fit(task, Drawn(self._draw, self._held_out, prepare, self.seed))
        if session.is_trial or not session.trainer.is_global_zero:
            return {}
        first, last = (f_measure(x, self.library.held_out(self.seed)) for x in (before, self.layer))
        if first is not None and last is not None:
            say(f"Held-out F-measure of the masks: {first:.3f} before, {last:.3f} after")
        return {"held_out_f_before": first, "held_out_f": last}

    def _draw(self, number: int) -> dict[str, Tensor]:
        rng = Stream.MASKS.rng(self.seed, number)
        examples = np.stack([self.library.draw(self.seed, rng) for _ in range(self.fit.batch)])
        return _unpacked(_reshaped(rng, examples))

    def _held_out(self) -> Iterator[dict[str, Tensor]]:
        return map(_unpacked, self.library.held_out(self.seed))


class _MaskObjective(Objective):
    """The layer returns the odds of an object at each pixel, and no `Split`."""

    def __init__(self) -> None:
        super().__init__(lambda odds, batch: mask_loss(odds, batch["mask"]))  # type: ignore[arg-type]

    def forward(self, network: nn.Module, batch: Any, stage: Stage | None) -> Outcome:
        return self.judged([network(batch["Y"])], batch)

    def example(self, network: nn.Module, batch: Any, stage: Stage | None) -> None:
        return None


class _WarmedUp(Stage):
    def rate_at(self, step: int) -> float:
        along = (step + 0.5) / self.steps
        return min(along / _WARM_UP, 1 - along)
