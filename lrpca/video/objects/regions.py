"""Spatial support: from per-pixel evidence to whole regions. Masks here are boolean h × w."""

from collections.abc import Iterator
from functools import cache

import cv2
import numpy as np

from lrpca.kernels.cpu.jit import compiled
from lrpca.video.objects.change import LIMIT, FrameChange

Box = tuple[slice, slice]

_CORE_SHARE = 0.1
_FEWEST_CORE_PIXELS = 4
_LARGEST_HOLE = 0.25  # Of the region around it.


def changed_regions(change: FrameChange) -> np.ndarray:
    """Pixels that differ along with their neighbours, in regions that have a sure core."""
    return with_core(cv2.GaussianBlur(change.evidence, (5, 5), 1.0) > LIMIT, change.sure)


def with_core(mask: np.ndarray, core: np.ndarray) -> np.ndarray:
    """The regions of `mask` that have a fair share of `core`."""
    kept = np.zeros_like(mask)
    if (core & mask).any():
        count, labels = cv2.connectedComponents(mask.view(np.uint8))
        _keep_cored(labels.reshape(-1), count, core.reshape(-1), kept.reshape(-1))
    return kept


def solid(mask: np.ndarray) -> np.ndarray:
    """`mask` with its cracks closed and its small holes filled."""
    closed = cv2.morphologyEx(mask.view(np.uint8), cv2.MORPH_CLOSE, _disc(2))
    outlines, tree = cv2.findContours(closed, cv2.RETR_CCOMP, cv2.CHAIN_APPROX_SIMPLE)
    areas = [cv2.contourArea(outline) for outline in outlines]
    for index, outline in enumerate(outlines):
        parent = tree[0, index, 3]
        if parent >= 0 and areas[index] < _LARGEST_HOLE * areas[parent]:
            cv2.drawContours(closed, [outline], 0, (1,), cv2.FILLED)
    return closed.view(bool)


def grown(mask: np.ndarray, radius: int) -> np.ndarray:
    return cv2.dilate(mask.view(np.uint8), _disc(radius)).view(bool)


def shrunk(mask: np.ndarray, radius: int) -> np.ndarray:
    return cv2.erode(mask.view(np.uint8), _disc(radius)).view(bool)


def each_region(mask: np.ndarray, margin: int, smallest: int) -> Iterator[tuple[Box, np.ndarray]]:
    """Each connected region's box, with a margin, and the region within that box."""
    _, labels, boxes, _ = cv2.connectedComponentsWithStats(mask.view(np.uint8))
    for label, (left, top, width, height, area) in enumerate(boxes[1:], start=1):
        if area < smallest:
            continue
        box = (
            slice(max(top - margin, 0), top + height + margin),
            slice(max(left - margin, 0), left + width + margin),
        )
        yield box, labels[box] == label


@cache
def _disc(radius: int) -> np.ndarray:
    down, across = np.ogrid[-radius : radius + 1, -radius : radius + 1]
    return (down**2 + across**2 <= radius * (radius + 1)).astype(np.uint8)


@compiled()
def _keep_cored(labels: np.ndarray, count: int, core: np.ndarray, kept: np.ndarray) -> None:
    areas, cores = np.zeros(count), np.zeros(count)
    for i in range(len(labels)):
        if labels[i]:
            areas[labels[i]] += 1
            cores[labels[i]] += core[i]
    for i in range(len(labels)):
        if labels[i]:
            kept[i] = cores[labels[i]] >= max(_CORE_SHARE * areas[labels[i]], _FEWEST_CORE_PIXELS)
