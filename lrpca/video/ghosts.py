"""Ghosts: objects that stayed long enough to be taken for the background.

Where a frame differs from the background, the outline of the difference is an edge in whichever of
the two shows an object.
"""

import cv2
import numpy as np

from lrpca.io.frames import to_grey
from lrpca.video.change import measure_change, residual_energy
from lrpca.video.noise import typical_energy
from lrpca.video.regions import changed_regions, each_region, grown, shrunk, solid

_ROUNDS = 3
_PROPOSERS = 20  # Frames.
_SENSITIVITY = 0.7  # Low, so that outlines follow objects rather than their shadows.
_SMALLEST = 16  # Pixels.
_FRINGE = 3
_CLEARLY_WEAKER = 1.15
_AGREEMENT = 0.3


def remove_ghosts(picture: np.ndarray, images: np.ndarray) -> None:
    """Mend `picture` in place, from those of `images` that show what is behind its objects."""
    some = images[:: max(1, len(images) // 6)]
    typical = np.quantile([typical_energy(residual_energy(x, picture)) for x in some], 0.3, axis=0)
    noise = np.tile(4 * typical, (1, *picture.shape[:2])).astype(np.float32)
    for _ in range(_ROUNDS):
        if not _mend(picture, images, noise):
            return


def _mend(picture: np.ndarray, images: np.ndarray, noise: np.ndarray) -> bool:
    proposals, edges = [], _edges(picture)
    for index in range(0, len(images), max(1, len(images) // _PROPOSERS)):
        image = images[index]
        change = measure_change(residual_energy(image, picture), picture, noise, _SENSITIVITY)
        for box, region in each_region(solid(changed_regions(change)), _FRINGE, _SMALLEST):
            outline = grown(region, 1) & ~shrunk(region, 2)
            weight = _edges(image[box] - picture[box])[outline]
            before, after = (
                np.sqrt(e[outline] * weight).sum() for e in (edges[box], _edges(image[box]))
            )
            if before > _CLEARLY_WEAKER * after:
                proposals.append((before - after, index, box, region))

    mended = np.zeros(picture.shape[:2], bool)
    for _, index, box, region in sorted(proposals, key=lambda proposal: -proposal[0]):
        if (mended[box] & region).any():
            continue
        patches = images[:, box[0], box[1]]
        inside = patches[:, region]
        apart = np.abs(inside - inside[index]).mean(axis=(1, 2))
        # The ground looks the same whenever it is uncovered; a passer-by does not.
        agree = apart < _AGREEMENT * np.abs(picture[box][region] - inside[index]).mean()
        if agree.sum() >= 1 + (len(images) + 8) // 16:
            # An object that lingers also sways, and leaves a fringe around its ghost.
            where = grown(region, _FRINGE)
            picture[box][where] = np.median(patches[agree][:, where], axis=0)
            mended[box] |= region
    return bool(mended.any())


def _edges(image: np.ndarray) -> np.ndarray:
    across, down = (cv2.Sobel(image, cv2.CV_32F, x, 1 - x) for x in (1, 0))
    return np.sqrt(to_grey(across * across + down * down))
