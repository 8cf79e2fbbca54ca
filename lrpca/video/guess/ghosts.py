"""Ghosts: objects that stayed long enough to be taken for the background.

Where a frame differs from the background, the outline of the difference is an edge in whichever of
the two shows an object.
"""

from typing import NamedTuple

import cv2
import numpy as np

from lrpca.io.footage.frames import to_grey
from lrpca.video.objects.change import LIMIT, measure_change, residual_energy
from lrpca.video.objects.noise import typical_energy
from lrpca.video.objects.regions import Box, changed_regions, each_region, grown, shrunk, solid
from lrpca.video.workspace.parallel import in_parallel

_ROUNDS = 3
_PROPOSERS = 16  # Frames.
_SENSITIVITY = 0.7  # Low, so that outlines follow objects rather than their shadows.
_SMALLEST = 16  # Pixels.
_LARGEST = 0.4  # Of the picture. A larger change is glare or darkness.
_FRINGE = 3
_CLEARLY_WEAKER = 1.15
_MOST_SEAM = 0.15
_AGREEMENT = 0.3


class _Proposal(NamedTuple):
    """That `region`, within `box`, be taken from a frame, since its outline is weaker there."""

    gain: float
    frame: int
    box: Box
    region: np.ndarray


def remove_ghosts(picture: np.ndarray, images: np.ndarray) -> None:
    """Mend `picture` in place, from those of `images` that show what is behind its objects."""
    some = images[:: max(1, len(images) // 6)]
    typical = np.quantile([typical_energy(residual_energy(x, picture)) for x in some], 0.3, axis=0)
    noise = np.tile(4 * typical, (1, *picture.shape[:2])).astype(np.float32)
    proposers = range(0, len(images), max(1, len(images) // _PROPOSERS))
    for _ in range(_ROUNDS):
        found = in_parallel(_propose, ((picture, images, frame, noise) for frame in proposers))
        proposals = [proposal for some_proposals in found for proposal in some_proposals]
        if not _mend(picture, images, sorted(proposals, key=lambda proposal: -proposal.gain)):
            return


def _propose(
    picture: np.ndarray, images: np.ndarray, frame: int, noise: np.ndarray
) -> list[_Proposal]:
    image = images[frame]
    change = measure_change(residual_energy(image, picture), picture, noise, _SENSITIVITY)
    masks = [solid(changed_regions(change))]
    if gap := len(images) // 10:
        # A passer-by may touch a ghost in every frame; what stays the same leaves the ghost alone.
        other = images[frame - gap if 2 * frame > len(images) else frame + gap]
        moved = measure_change(residual_energy(other, image), image, noise, _SENSITIVITY)
        masks.append(solid(grown(shrunk(masks[0] & (moved.evidence < LIMIT), 1), 1)))

    proposals = []
    edges = [_edges(x) for x in (picture, image, image - picture)]
    for mask in masks:
        for box, region in each_region(mask, _FRINGE, _SMALLEST):
            if region.sum() > _LARGEST * mask.size:
                continue
            around = masks[0][box][grown(region, _FRINGE) & ~grown(region, _FRINGE - 1)]
            if around.sum() > _MOST_SEAM * around.size:  # It is the inside of something larger.
                continue
            outline = grown(region, 1) & ~shrunk(region, 2)
            old, new, weight = (x[box][outline] for x in edges)
            before, after = np.sqrt(old * weight).sum(), np.sqrt(new * weight).sum()
            if before > _CLEARLY_WEAKER * after:
                proposals.append(_Proposal(before - after, frame, box, region))
    return proposals


def _mend(picture: np.ndarray, images: np.ndarray, proposals: list[_Proposal]) -> bool:
    mended = np.zeros(picture.shape[:2], bool)
    for _, frame, box, region in proposals:
        if (mended[box] & region).any():
            continue
        patches = images[:, box[0], box[1]]
        inside = patches[:, region]
        apart = np.abs(inside - inside[frame]).mean(axis=(1, 2))
        # The ground looks the same whenever it is uncovered; a passer-by does not.
        agree = apart < _AGREEMENT * np.abs(picture[box][region] - inside[frame]).mean()
        if agree.sum() >= 1 + (len(images) + 8) // 16:
            # An object that lingers also sways, and leaves a fringe around its ghost.
            where = grown(region, _FRINGE)
            picture[box][where] = np.median(patches[agree][:, where], axis=0)
            mended[box] |= region
    return bool(mended.any())


def _edges(image: np.ndarray) -> np.ndarray:
    across, down = (cv2.Sobel(image, cv2.CV_32F, x, 1 - x) for x in (1, 0))
    return np.sqrt(to_grey(across * across + down * down))
