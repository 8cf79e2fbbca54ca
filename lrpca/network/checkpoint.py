"""Checkpoint files."""

from pathlib import Path
from typing import Any

from lrpca.network.paper import PaperNetwork
from lrpca.network.unfolded import UnfoldedNetwork


def load_pretrained(source: str | Path = "default") -> UnfoldedNetwork[Any]:
    """The paper's network with its starting values; no trained weights exist yet."""
    return PaperNetwork()
