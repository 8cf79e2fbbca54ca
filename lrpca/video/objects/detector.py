"""Runs the mask layer on frames, on the chosen device."""

import copy
import math

import numpy as np
import torch

from lrpca.core.precision import full_precision
from lrpca.network.masks import MaskLayer
from lrpca.network.masks.evidence import PLANES, evidence
from lrpca.network.masks.fused import fused_evidence
from lrpca.video.objects.mosaic import busy_mosaic

# The odds of an object are multiplied by the sensitivity to this power.
_ODDS_POWER = 3
# The layer is less sure of real objects than of generated ones. This is added to its log odds.
_LEANING = 1.0
_NEVER = -12.0  # The log odds where the frame is just its background.


def check_sensitivity(sensitivity: float) -> None:
    if not 0.01 <= sensitivity <= 100:
        raise ValueError(f"sensitivity must be from 0.01 to 100, not {sensitivity}; 1 is normal")


class Detector:
    def __init__(self, layer: MaskLayer, device: torch.device | None) -> None:
        self._device = device or torch.device("cpu")
        self.layer = copy.deepcopy(layer).to(self._device, torch.float32).requires_grad_(False)
        self.layer.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def odds(
        self,
        image: np.ndarray,
        background: np.ndarray,
        noise: np.ndarray,
        motion: np.ndarray | None,
        white: float,
        sensitivity: float,
    ) -> np.ndarray:
        """h × w log odds of an object. The arguments are those of `evidence`."""
        leaning = _LEANING + _ODDS_POWER * math.log(sensitivity)
        if self._device.type != "cpu":
            seen, expected, usual = (self._there(x) for x in (image, background, noise))
            moved = None if motion is None else self._there(motion)
            return self._run(evidence(seen, expected, usual, moved, white)[None]) + leaning
        mosaic = None
        if motion is None:
            mosaic = busy_mosaic(image, background, noise, white, max(sensitivity, 1.0))
        if mosaic is None:
            planes = fused_evidence(image, background, noise, motion, white)
            return self._run(_channels_last(planes)) + leaning
        odds = np.full(noise.shape[1:], _NEVER, np.float32)
        if mosaic.tiles:
            planes = np.zeros((*mosaic.shape, PLANES), np.float32)
            for box, place in mosaic.tiles:
                planes[place] = fused_evidence(
                    image[box], background[box], noise[:, *box], None, white
                )
            found = self._run(_channels_last(planes)) + leaning
            for box, place in mosaic.tiles:
                np.maximum(odds[box], found[place], out=odds[box])  # Tiles may overlap.
        return odds

    def _run(self, planes: torch.Tensor) -> np.ndarray:
        with torch.inference_mode(), full_precision():
            return self.layer(planes)[0].cpu().numpy()

    def _there(self, array: np.ndarray) -> torch.Tensor:
        return torch.tensor(array, device=self._device)


def _channels_last(planes: np.ndarray) -> torch.Tensor:
    return torch.from_numpy(planes)[None].permute(0, 3, 1, 2)
