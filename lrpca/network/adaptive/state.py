"""Where a run of the adaptive network stands."""

import math
from dataclasses import dataclass

from lrpca.core.observations import Observations
from lrpca.core.solver import State
from lrpca.kernels import Pair
from lrpca.network.adaptive.calibration import Calibration


@dataclass(frozen=True)
class AdaptiveState(State):
    asked: int | None
    """The rank that the caller gave."""
    units: Pair
    """Gains that bring the lines of the data to one size."""
    gain: Pair
    """Gains that brought the lines of the residual to one size when this stage began."""
    view: Observations
    """The data under `gain`. Layers work on this."""
    measured: Calibration
    """What the last layer saw."""
    weakest: float
    """The smallest singular value when this stage began."""
    layer: int = 0
    """Layers run since the rank last grew."""
    moved: float = math.inf
    """The root mean square of the last layer's change."""
    best: tuple[float, float] = (math.inf, math.inf)
    """The lowest typical and worst scales of this stage."""
    idle: int = 0
    """Layers since either of those last fell."""
    stalled_at: float = math.inf
    """The typical scale when the rank was last revised."""
    closed_at: float | None = None
    """The typical scale at which the residual was found to hold no further component."""
    finished: bool = False
