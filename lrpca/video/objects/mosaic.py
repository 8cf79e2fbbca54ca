"""The parts of a frame in which anything happens, packed into one small picture.

A fixed camera mostly sees its background, and the mask layer need not look at that.
"""

import math
from typing import NamedTuple

import cv2
import numpy as np

from lrpca.kernels.cpu.jit import compiled, f32
from lrpca.network.masks.evidence import QUIET
from lrpca.video.objects.regions import Box

# Nothing happens where the mean residual of a cell of 4 × 4 pixels is under both of these.
_SIGMAS = 3.5
_LEVELS = 16.0  # Of 255. On water, an object can be within the noise and still be plain to see.
_CELL = 4
_MARGIN = np.ones((5, 5), np.uint8)  # In cells. The layer needs some background around an object.
_STEP = 16  # Of the mosaic's sides, since convolutions are compiled anew for each size.
# A smaller frame costs little, and the layer finds its faintest objects better in the whole of it.
_FEWEST_PIXELS = 100_000
_LARGEST_SHARE = 0.6


class Mosaic(NamedTuple):
    shape: tuple[int, int]
    tiles: list[tuple[Box, Box]]
    """Where each is in the frame, and where in the mosaic."""


def busy_mosaic(
    image: np.ndarray, background: np.ndarray, noise: np.ndarray, white: float, sensitivity: float
) -> Mosaic | None:
    """None if it would save little."""
    height, width = image.shape[:2]
    if height * width <= _FEWEST_PIXELS:
        return None
    cells = np.zeros((math.ceil(height / _CELL), math.ceil(width / _CELL)), np.uint8)
    rows = (np.ascontiguousarray(x).reshape(height, -1) for x in (image, background))
    _mark(
        *rows,
        noise,
        (_SIGMAS / sensitivity) ** 2,
        (_LEVELS * white / 255 / sensitivity) ** 2,
        cells,
    )
    outlines, _ = cv2.findContours(
        cv2.dilate(cells, _MARGIN), cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE
    )
    boxes = []
    for outline in outlines:
        left, top, wide, high = (_CELL * side for side in cv2.boundingRect(outline))
        boxes.append(np.s_[top : min(top + high, height), left : min(left + wide, width)])
    mosaic = _packed(boxes)
    return mosaic if math.prod(mosaic.shape) < _LARGEST_SHARE * height * width else None


@compiled(fastmath=True)
def _mark(
    image: np.ndarray,
    background: np.ndarray,
    noise: np.ndarray,
    times_noise: float,
    most: float,
    cells: np.ndarray,
) -> None:
    """Set the `cells` whose squared mean residual passes its limit."""
    _, height, width = noise.shape
    sums, area, middle = np.empty(3 * width, f32), _CELL * _CELL, _CELL // 2
    for y in range(0, height - _CELL + 1, _CELL):
        sums[:] = 0
        for row in range(y, y + _CELL):
            for i in range(3 * width):
                sums[i] += f32(image[row, i]) - background[row, i]
        for x in range(0, width - _CELL + 1, _CELL):
            red = green = blue = f32(0)
            for i in range(3 * x, 3 * (x + _CELL), 3):
                red, green, blue = red + sums[i], green + sums[i + 1], blue + sums[i + 2]
            brightness = ((red + 2 * green + blue) / (4 * area)) ** 2
            colour = ((red - blue) / (2 * area)) ** 2 + ((2 * green - red - blue) / (4 * area)) ** 2
            for energy, usual in (
                (brightness, noise[2, y + middle, x + middle]),
                (colour, noise[3, y + middle, x + middle]),
            ):
                if energy > min(times_noise * (usual + QUIET), most):
                    cells[y // _CELL, x // _CELL] = 1


def _packed(boxes: list[Box]) -> Mosaic:
    """In columns that are as high as the tallest box."""
    height = max((down.stop - down.start for down, _ in boxes), default=0)
    height, tiles = _STEP * math.ceil(height / _STEP), []
    top = left = right = 0
    for box in sorted(boxes, key=lambda box: box[0].start - box[0].stop):
        high, wide = (side.stop - side.start for side in box)
        if top + high > height:
            top, left = 0, right
        tiles.append((box, np.s_[top : top + high, left : left + wide]))
        top, right = top + high, max(right, left + wide)
    return Mosaic((height, _STEP * math.ceil(right / _STEP)), tiles)
