"""From a network and a batch to a loss: which layers are judged, and how."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lrpca.core.solver import Solver
from lrpca.core.split import Split
from lrpca.network.checkpoint import shapes_of
from lrpca.network.plain import checked_split, in_precision_of
from lrpca.training.plan import Loss, Stage, require_choice

Batch = Mapping[str, Any]
Example = tuple[Tensor, Split] | None
LossFunction = Callable[[Split, Batch], Tensor]


class Outcome(NamedTuple):
    loss: Tensor
    error: Tensor | None
    """The mean relative error of the low-rank part at the last layer, if the truth is known."""
    size: int
    """Of the batch."""


class Objective(nn.Module):
    """`loss` of the last layer that a stage reaches, or its mean over the layers that learn.

    The layers of a network are those whose `Split`s `forward(Y, every_layer=True)` returns. Without
    that argument they are the list `network.layers`, which is cut short while `forward` runs.
    A stage of None is the whole network.
    """

    def __init__(self, loss: LossFunction | Loss, over: str = "last") -> None:
        super().__init__()
        require_choice("over", over, "last", "all")
        if str(getattr(loss, "__module__", "")).startswith("torch.nn."):
            raise TypeError(
                "a loss is called as loss(split, batch), so wrap one of torch's, as in "
                "lambda split, batch: mse_loss(split.low_rank, batch['low_rank'])"
            )
        self.loss, self.over = loss, over

    def forward(self, network: nn.Module, batch: Any, stage: Stage | None) -> Outcome:
        Y = _input_of(batch)
        return self.judged(self.splits(network, Y, stage, self.over == "all"), batch)

    def judged(self, splits: list[Split], batch: Batch) -> Outcome:
        losses = [self._loss(split, batch) for split in splits[0 if self.over == "all" else -1 :]]
        if not all(isinstance(loss, Tensor) and loss.numel() == 1 for loss in losses):
            raise TypeError("a loss must return one number, as a tensor; take its mean")
        known = "low_rank" in batch and batch["low_rank"].shape == splits[-1].low_rank.shape
        with torch.no_grad():
            error = squared_errors(splits[-1], batch).sqrt().mean() if known else None
        return Outcome(torch.stack(losses).mean(), error, len(batch["Y"]))

    def _loss(self, split: Split, batch: Batch) -> Tensor:
        if not isinstance(self.loss, Loss):
            return self.loss(split, batch)
        if self.loss.kind == "parts":
            return parts_error(split, batch)
        return self.loss([squared_errors(split, batch)]).mean()

    def splits(self, network: Any, Y: Tensor, stage: Stage | None, every: bool) -> list[Split]:
        """After each of the stage's layers if `every`, or else after its last."""
        if isinstance(network, Solver):
            raise ValueError(
                f"{type(network).__name__} runs until it settles; to train it on batches, give it "
                "a fixed depth with lrpca.nn.Unrolled(network, rank=..., layers=...)"
            )
        reached = slice(stage.first, stage.last + 1) if stage else slice(None)
        wanted = slice(None) if every else slice(-1, None)
        try:
            if (stage or every) and _gives_every_layer(network):
                found = list(network(Y, every_layer=True))[reached][wanted]
            elif (stage or every) and (count := len(_listed_layers(network))):
                found = [_cut_short(network, Y, k + 1) for k in range(count)[reached][wanted]]
            else:
                found = [network(Y)]
        except RuntimeError as error:
            if (dtype := in_precision_of(network, Y).dtype) == Y.dtype:
                raise
            raise ValueError(
                f"{type(network).__name__} failed on a Y of {Y.dtype}, where its weights suit "
                f"{dtype}; convert the data set's tensors, or train with precision=64 ({error})"
            ) from error
        return [checked_split(parts, Y, network) for parts in found]

    def example(self, network: nn.Module, batch: Any, stage: Stage | None) -> Example:
        """An input and its parts, for a picture."""
        return batch["Y"], self.splits(network, batch["Y"], stage, every=False)[-1]

    def depth(self, network: Any, batch: Any) -> int:
        """The number of layers."""
        if _gives_every_layer(network):
            return len(self.splits(network, _input_of(batch), None, every=True))
        return len(_listed_layers(network)) or 1

    def held_fixed(self, network: Any, stage: Stage, depth: int) -> list[nn.Parameter]:
        """The weights that the layers before a stage's first have to themselves."""
        layers = _listed_layers(network)
        if len(layers) != depth:
            return []
        learning = set(layers[stage.first :].parameters())
        return [x for x in layers[: stage.first].parameters() if x not in learning]

    def inherit(self, network: Any, stage: Stage, depth: int) -> None:
        """Start the layer that a stage adds as a copy of the one before it."""
        layers = _listed_layers(network)
        if stage.adds_layer and stage.last and len(layers) == depth:
            copy_if_alike(layers[stage.last - 1], layers[stage.last])


def parts_error(split: Split, batch: Batch) -> Tensor:
    """The mean squared error of each part that the batch has a target for, added up."""
    names = [name for name in Split._fields if name in batch] or ["low_rank"]
    return torch.stack([_squares(split, batch, name).mean() for name in names]).sum()


def squared_errors(split: Split, batch: Batch) -> Tensor:
    """‖L − L*‖² / ‖L*‖² of each member of the batch."""
    errors, energies = _squares(split, batch, "low_rank"), batch["low_rank"].abs().square()
    axes = tuple(range(errors.ndim > 2, errors.ndim))
    energy = energies.to(errors.dtype).nansum(axes)
    return errors.sum(axes) / energy.where(energy > 0, 1)


def _squares(split: Split, batch: Batch, name: str) -> Tensor:
    """A target of NaN is unknown, and counts as met."""
    if name not in batch:
        raise ValueError(
            f"the loss needs the target '{name}', and the batch has {', '.join(batch)}; "
            "add that to the data, or give a loss of your own"
        )
    part, target = getattr(split, name), batch[name]
    if part.shape != target.shape:
        raise ValueError(f"the target '{name}' must have the shape of Y, got {tuple(target.shape)}")
    squares: Tensor = (part - target).masked_fill(target.isnan(), 0).abs().square()
    return squares


def copy_if_alike(source: nn.Module, layer: nn.Module) -> None:
    """In a layer of another class, a weight of the same name may mean something else."""
    if type(source) is type(layer) and shapes_of(source) == shapes_of(layer):
        layer.load_state_dict(source.state_dict())


def _input_of(batch: Any) -> Tensor:
    if not (isinstance(batch, Mapping) and isinstance(Y := batch.get("Y"), Tensor)):
        got = f"the keys {list(batch)}" if isinstance(batch, Mapping) else type(batch).__name__
        raise ValueError(
            f"a batch must be a dict with the tensor 'Y' and any targets, got {got}; "
            "have the data set return {'Y': ..., 'low_rank': ..., 'sparse': ...}"
        )
    return Y


def _gives_every_layer(network: nn.Module) -> bool:
    forward = getattr(network, "_orig_mod", network).forward  # From torch.compile.
    return "every_layer" in inspect.signature(forward).parameters


def _listed_layers(network: nn.Module) -> Any:
    layers = getattr(network, "layers", None)
    return layers if isinstance(layers, nn.ModuleList) else nn.ModuleList()


def _cut_short(network: Any, Y: Tensor, count: int) -> Any:
    whole = network.layers
    network.layers = whole[:count]
    try:
        return network(Y)
    except IndexError as error:
        raise ValueError(
            f"{type(network).__name__} does not run on the first {count} of its `layers`; loop "
            "over that list in `forward`, or return each layer's Split if every_layer=True"
        ) from error
    finally:
        network.layers = whole
