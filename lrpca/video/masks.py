"""The objects in one frame."""

import numpy as np

from lrpca.video.change import measure_change, residual_energy
from lrpca.video.regions import changed_regions, solid, with_core
from lrpca.video.scene import Expectation
from lrpca.video.shadows import find_darkening, without_shadows

_MARGIN = 8  # Rows; further than any filter here reaches.


def check_sensitivity(sensitivity: float) -> None:
    if not 0.01 <= sensitivity <= 100:
        raise ValueError(f"sensitivity must be from 0.01 to 100, not {sensitivity}; 1 is normal")


def find_objects(
    image: np.ndarray, expected: Expectation, white: float, sensitivity: float
) -> np.ndarray:
    background, noise, shadow_odds = expected
    change = measure_change(residual_energy(image, background), background, noise, sensitivity)
    mask = changed_regions(change)
    busy = np.flatnonzero(mask.any(axis=1))
    if len(busy):
        rows = slice(max(busy[0] - _MARGIN, 0), busy[-1] + 1 + _MARGIN)
        changed = mask[rows]
        darkening = find_darkening(image[rows], background[rows], noise[:, rows], changed, white)
        objects = without_shadows(changed, darkening, shadow_odds)
        mask[rows] = solid(with_core(objects, change.sure[rows]))
    return mask
