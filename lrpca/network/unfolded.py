"""What the learned methods share: an initial layer, feedforward layers and a recurrent tail."""

from typing import Any, ClassVar

from torch import nn

from lrpca.core.solver import Solver, StateT
from lrpca.network.masks import MaskLayer


class UnfoldedNetwork(Solver[StateT]):
    """A solver whose iterations are layers. Training and checkpoints know it by this class alone.

    A subclass sets `initial`, `layers` and `tail`, and runs them in `init` and `step`.
    """

    architecture: ClassVar[str]
    """The name by which a checkpoint asks for this class. By default, the name of the class."""
    fused = True
    takes_missing = True
    takes_complex = True
    takes_entry_lists = True

    initial: nn.Module
    """It makes the first estimate."""
    layers: nn.ModuleList
    """The feedforward layers, which run once each."""
    tail: nn.Module | None
    """The recurrent layer, which then runs until the fit settles."""
    masks: MaskLayer
    """The sparse step for video. Most networks lack it, and borrow the checkpoint `video`'s."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # An inherited name would make its checkpoints load as the parent, with no error.
        cls.architecture = vars(cls).get("architecture", cls.__name__)

    @property
    def depth(self) -> int | None:
        """The number of steps, if finite. Unless set: one for each layer, if `tail` is None."""
        ends = getattr(self, "tail", True) is None
        return vars(self).get("depth", len(self.layers) if ends else None)

    @depth.setter
    def depth(self, steps: int | None) -> None:
        vars(self)["depth"] = steps

    def layer_at(self, index: int) -> nn.Module:
        """The feedforward layer with this index, or the tail after the last of them."""
        layer = self.layers[index] if index < len(self.layers) else self.tail
        assert layer is not None, "the driver stops at `depth`"
        return layer

    def schedule(self) -> dict[str, list[float]]:
        """The learned numbers by name, layer by layer, for logs. `log_step` is given as `step`."""
        values: dict[str, list[float]] = {}
        for path, parameter in self.named_parameters():
            if parameter.numel() == 1:
                name = path.rpartition(".")[2]
                value = parameter.exp() if name.startswith("log_") else parameter
                values.setdefault(name.removeprefix("log_"), []).append(value.item())
        return values
