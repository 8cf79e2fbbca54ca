"""Only for pickles: a network of checkpoint format 2 names this class. Loading then drops it."""

from torch import nn


class TableLayer(nn.Module):
    pass
