"""A first guess at the background, good enough to tell the low-rank fit what to leave out.

Left alone, a fit of rank 2 or more explains a person who stands still as readily as a change of
light. This guess cannot: it is one picture under smoothly varying light.
"""

import cv2
import numpy as np

from lrpca.video.ghosts import remove_ghosts
from lrpca.video.light import CELLS, local_light, overall_light

_THUMBNAIL_PIXELS = 7000
_WITNESSES = 24
_ALIKE = 0.06  # In units of log brightness.


def guess_backgrounds(images: np.ndarray, white: float) -> list[np.ndarray]:
    """One for each of `images` (T × h × w × 3)."""
    size = (images.shape[2], images.shape[1])
    dark = np.float32(white / 16)  # Added before taking ratios, which noise rules in the dark.
    cell = max(2, round((min(size[0] * size[1], _THUMBNAIL_PIXELS) / np.prod(CELLS)) ** 0.5))
    small = (CELLS[0] * cell, CELLS[1] * cell)

    def log_thumbnail(image: np.ndarray) -> np.ndarray:
        thumbnail = cv2.resize(image, small, interpolation=cv2.INTER_AREA)
        return np.log(np.maximum(thumbnail, 0, dtype=np.float32) + dark)

    def gains(lights: list[np.ndarray]) -> list[np.ndarray]:
        return [cv2.resize(np.exp(light), size) for light in lights]

    logs = np.stack([log_thumbnail(image) for image in images])
    witnesses = slice(None, None, max(1, len(images) // _WITNESSES))
    reference = np.median(logs[witnesses], axis=0)
    steady = np.stack([log - overall_light(log - reference) for log in logs[witnesses]])
    # Wide weights give a smooth reference, where narrow ones would patch different lights together.
    reference = (steady * _commonest(steady, 3 * _ALIKE)[..., None]).sum(axis=0)
    lights = [local_light(log - reference) for log in logs]

    unlit = np.stack(
        [(x + dark) / gain - dark for x, gain in zip(images, gains(lights), strict=True)]
    )
    steady = logs - np.stack([cv2.resize(light, small) for light in lights])
    picture = np.zeros_like(unlit[0])
    for image, weight in zip(unlit[witnesses], _commonest(steady[witnesses], _ALIKE), strict=True):
        picture += image * cv2.resize(cv2.merge([weight] * 3), size)
    remove_ghosts(picture, unlit)

    reference = log_thumbnail(picture)
    lights = [local_light(log - reference) for log in logs]
    return [np.maximum((picture + dark) * gain - dark, 0) for gain in gains(lights)]


def _commonest(logs: np.ndarray, alike: float) -> np.ndarray:
    """T × h × w weights that sum to 1, on the frames that look like the most others at each place.

    Unlike the median, this finds a background that is seen for less than half of the time.
    """
    planes = np.ascontiguousarray(logs.transpose(3, 0, 1, 2)) / np.float32(alike * 3**0.5)

    def distance(others: np.ndarray, one: np.ndarray) -> np.ndarray:
        return 1 + np.square(others - one).sum(axis=0)

    support = np.zeros(logs.shape[:3], np.float32)
    for index in range(1, len(logs)):
        likeness = 1 / np.square(distance(planes[:, :index], planes[:, index, None]))
        support[:index] += likeness
        support[index] += likeness.sum(axis=0)
    best = np.stack([cv2.blur(plane, (5, 5)) for plane in support]).argmax(axis=0)
    apart = distance(planes, np.take_along_axis(planes, best[None, None], axis=1))
    weights = 1 / np.square(np.square(np.stack([cv2.blur(plane, (3, 3)) for plane in apart])))
    return weights / weights.sum(axis=0)
