"""What the learned methods share: an initial layer, feedforward layers and a recurrent tail."""

from abc import abstractmethod
from typing import Any, ClassVar

from torch import nn

from lrpca.core.solver import Solver, StateT


class UnfoldedNetwork(Solver[StateT]):
    """Training and checkpoint files know a network through this class alone."""

    architecture: ClassVar[str]
    """The name by which a checkpoint file asks for this class."""
    fused = True
    takes_missing = True
    takes_complex = True
    takes_entry_lists = True

    initial: nn.Module
    layers: nn.ModuleList
    tail: nn.Module | None

    @abstractmethod
    def config(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON values."""

    @abstractmethod
    def schedule(self) -> dict[str, list[float]]:
        """The learned values by name, layer by layer, for logs and plots."""
