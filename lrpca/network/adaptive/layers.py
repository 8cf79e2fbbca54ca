"""Only for stored pickles and earlier programs, which name the exact layers by this path."""

from lrpca.network.exact.layers import AdaptiveLayer, GrowthLayer

__all__ = ["AdaptiveLayer", "GrowthLayer", "Layer"]

Layer = AdaptiveLayer
