"""All that a layer and a network of your own are written with. See docs/own-module.md."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from lrpca.core.algebra.factors import precondition
from lrpca.core.algebra.proximal import soft, svt
from lrpca.core.data.observations import Observations
from lrpca.core.residuals.lines import median_residuals
from lrpca.core.solver import Solver, State
from lrpca.core.split import Split
from lrpca.kernels import Influence, Pair
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.checkpoint import save_checkpoint
from lrpca.network.exact.layers import AdaptiveLayer
from lrpca.network.stack import Layer, Network, SpectralInit
from lrpca.network.unfolded import UnfoldedNetwork
from lrpca.network.unrolled import Unrolled

if TYPE_CHECKING:
    from lrpca.training.module import TrainingModule

__all__ = [
    "AdaptiveLayer",
    "AdaptiveNetwork",
    "Influence",
    "Layer",
    "Network",
    "Observations",
    "Pair",
    "Solver",
    "SpectralInit",
    "Split",
    "State",
    "TrainingModule",
    "UnfoldedNetwork",
    "Unrolled",
    "median_residuals",
    "precondition",
    "save_checkpoint",
    "soft",
    "svt",
    "train",
]


def __getattr__(name: str) -> Any:
    if name != "TrainingModule":
        raise AttributeError(f"module 'lrpca.nn' has no attribute {name!r}")
    from lrpca.training.module import TrainingModule  # Lightning takes seconds to import.

    return TrainingModule


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


def train(*overrides: str) -> Path:
    """Do what `lrpca-train` does with these arguments, and return the exported checkpoint.

    A run that `trainer.max_time` cuts short returns the checkpoint that it will resume from.

    Args:
        overrides: Hydra's, such as "model=custom" and "fit.stage_steps=20".
    """
    from lrpca.training import config, run  # Lightning and Hydra take seconds to import.

    with config.mistakes_explained():
        return run.train(config.composed(overrides))
