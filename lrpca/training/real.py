"""What the covariance layers are trained on."""

import math
from typing import Any

import numpy as np

from lrpca.network.adaptive import AdaptiveNetwork
from lrpca.network.checkpoint import load_pretrained
from lrpca.network.covariance import CovarianceNetwork
from lrpca.network.unfolded import UnfoldedNetwork
from lrpca.training.faults import gaps, with_faults
from lrpca.training.lifelike import between, lifelike_matrix
from lrpca.training.planted import PlantedProblem
from lrpca.training.problem import Learner, Problem, ProblemSource

_LONGEST, _WIDEST = 3000, 300


class LifelikeProblems(ProblemSource):
    """Generated tables, series, spectra, pictures and counts, with faults and gaps put in.

    Args:
        entries: The fewest and the most entries of a matrix. Few are near either end.
    """

    def __init__(self, entries: tuple[int, int] = (150, 200_000)) -> None:
        self.entries = entries

    def learner(self, network: UnfoldedNetwork[Any]) -> Learner:
        return network.covariance if isinstance(network, AdaptiveNetwork) else network

    def draw(self, rng: np.random.Generator) -> Problem:
        while True:
            m, n = self._shape(rng)
            further = min(m, 1 + 8000 // n) if n <= _WIDEST and rng.random() < 0.45 else 0
            clean = lifelike_matrix(rng, m + further, n)
            clean = clean[:, clean.std(0) > 1e-5 * np.abs(clean).max(0)]
            if clean.size:
                spoiled = np.where(gaps(rng, *clean.shape), np.nan, with_faults(rng, clean))
                return PlantedProblem.of(clean, spoiled, further=further)

    def _shape(self, rng: np.random.Generator) -> tuple[int, int]:
        fewest, most = self.entries
        entries = fewest * (most / fewest) ** rng.beta(3.5, 2.5)
        widest = min(_WIDEST, math.sqrt(entries))
        short = round(max(between(rng, 1, widest), between(rng, 1, widest)))
        long = min(round(entries / short), _LONGEST)
        return (short, long) if short > 3 and rng.random() < 0.25 else (long, short)


def untrained_for_real_data(exact: str) -> AdaptiveNetwork:
    """The exact layers of a checkpoint, with new covariance layers beside them."""
    network = load_pretrained(exact).train()
    if not isinstance(network, AdaptiveNetwork):
        raise ValueError(f"model.exact must be a checkpoint of the default network, got {exact!r}")
    network.covariance = CovarianceNetwork()
    return network
