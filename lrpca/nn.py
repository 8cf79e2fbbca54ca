"""All that a layer and a network of your own are written with. See the page "Extending"."""

from pathlib import Path

from lrpca.core.algebra.factors import precondition
from lrpca.core.algebra.proximal import soft, svt
from lrpca.core.data.observations import Observations
from lrpca.core.residuals.lines import median_residuals
from lrpca.core.solver import Solver, State
from lrpca.core.split import Split
from lrpca.kernels import Influence, Pair
from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.adaptive.layers import AdaptiveLayer
from lrpca.network.checkpoint import save_checkpoint
from lrpca.network.stack import Layer, Network, SpectralInit
from lrpca.network.unfolded import UnfoldedNetwork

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
    "UnfoldedNetwork",
    "median_residuals",
    "precondition",
    "save_checkpoint",
    "soft",
    "svt",
    "train",
]


def train(*overrides: str) -> Path:
    """Do what `lrpca-train` does with these arguments, and return the exported checkpoint.

    Args:
        overrides: Hydra's, such as "model=custom" and "fit.stage_steps=20".
    """
    from lrpca.training import config, run  # Lightning and Hydra take seconds to import.

    with config.mistakes_explained():
        return run.train(config.composed(overrides))
