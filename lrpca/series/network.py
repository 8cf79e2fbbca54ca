"""How a series is laid out as a matrix for the covariance layers: folded, or by lags."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from lrpca.core.precision import full_precision
from lrpca.network.covariance import CovarianceNetwork, tiles
from lrpca.network.covariance.sample import sample_of
from lrpca.series.windows import folded, shifted

# A smaller fold has too little to learn from, and the series stays one column.
_FEWEST_ROWS, _FEWEST_COLUMNS = 8, 12
# Enough that a spike is outvoted by the points before it. With many series, they vote instead.
LAGS, _MOST_EMBEDDED = 4, 128


@dataclass(frozen=True)
class SeriesNetwork:
    """From departures to what is expected of each, and its scale. They need only float32."""

    network: CovarianceNetwork
    device: torch.device

    @torch.inference_mode()
    @full_precision()
    def predict(self, departure: np.ndarray, periods: Sequence[float]) -> list[np.ndarray]:
        """Several series predict each other. One is folded, so that its cycles do."""
        length, count = departure.shape
        folds = [x for x in periods if _FEWEST_COLUMNS <= x <= length / _FEWEST_ROWS]
        places: np.ndarray | slice = slice(None)
        if count == 1 and folds:
            departure, places = folded(departure[:, 0], folds[0])
        band = tiles.predict(self.network, torch.from_numpy(departure).float().to(self.device))
        return [part.numpy(force=True).reshape(-1, count)[places] for part in band]

    @torch.inference_mode()
    @full_precision()
    def fit(self, departure: np.ndarray) -> tiles.Fitted:
        return tiles.fit(self.network, sample_of(self._lagged(departure)), ordered=False)

    @torch.inference_mode()
    @full_precision()
    def place(self, fitted: tiles.Fitted, departure: np.ndarray) -> list[np.ndarray]:
        """As `predict`, but each time from itself and those just before it."""
        band = tiles.place_all(self.network, fitted, self._lagged(departure))
        return [part.numpy(force=True).reshape(*departure.shape, -1)[..., 0] for part in band]

    def _lagged(self, departure: np.ndarray) -> torch.Tensor:
        """A row for each time: every series, with its latest values beside it."""
        count = int(np.clip(_MOST_EMBEDDED // departure.shape[1], 2, LAGS + 1))
        lags = np.stack([shifted(departure, lag) for lag in range(count)], 2)
        return torch.from_numpy(lags).flatten(1).float().to(self.device)
