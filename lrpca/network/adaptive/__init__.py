"""The self-calibrating network behind `method="lrpca"`."""

from lrpca.network.adaptive.model import AdaptiveNetwork

__all__ = ["AdaptiveNetwork"]
