"""A first guess at the background, good enough to tell the low-rank fit what to leave out.

Left alone, a fit of rank 2 or more explains a person who stands still as readily as a change of
light. This guess cannot: it is one picture under smoothly varying light.
"""

import cv2
import numpy as np

from lrpca.video.guess.ghosts import remove_ghosts
from lrpca.video.guess.light import CELLS, exposures, local_light, overall_light
from lrpca.video.workspace.canvas import Canvas

_THUMBNAIL_PIXELS = 7000
_WITNESSES = 24
_ALIKE = 0.06  # In units of log brightness.


def guess_backgrounds(images: np.ndarray, canvas: Canvas) -> list[np.ndarray]:
    """One for each of `images` (T × h × w × 3)."""
    # Added before taking ratios, which noise rules in the dark.
    dark = np.float32(canvas.white / 16)
    logs = np.stack([_log_thumbnail(image, dark) for image in images])
    backgrounds: dict[int, np.ndarray] = {}
    for group in exposures(logs):
        some = slice(None) if len(group) == len(images) else group  # A slice makes no copy.
        guesses = _guess(images[some], logs[some], dark)
        backgrounds.update(
            zip(group.tolist(), guesses.clip(0, canvas.ceiling, out=guesses), strict=True)
        )
    return [backgrounds[index] for index in range(len(images))]


def seen_median(images: np.ndarray, unseen: np.ndarray) -> np.ndarray:
    """Each pixel's median over the frames that see it. Where none does, it means nothing."""
    ordered = images.transpose(1, 2, 3, 0).astype(np.float32, order="C")
    down, across, time = np.nonzero((unseen & ~unseen.all(axis=0)).transpose(1, 2, 0))
    ordered[down, across, :, time] = np.inf
    ordered.sort()
    middle = (~unseen).sum(axis=0)[..., None, None] // 2
    return np.take_along_axis(ordered, middle, axis=-1)[..., 0]


def _guess(images: np.ndarray, logs: np.ndarray, dark: np.float32) -> np.ndarray:
    size, small = ((stack.shape[2], stack.shape[1]) for stack in (images, logs))
    witnesses = slice(None, None, max(1, len(images) // _WITNESSES))
    reference = np.median(logs[witnesses], axis=0)
    steady = np.stack([log - overall_light(log - reference) for log in logs[witnesses]])
    # Wide weights give a smooth reference, where narrow ones would patch different lights together.
    reference = (steady * _commonest(steady, 3 * _ALIKE)[..., None]).sum(axis=0)

    lights = [local_light(log - reference) for log in logs]
    pairs = zip(logs[witnesses], lights[witnesses], strict=True)
    weights = _commonest(np.stack([log - cv2.resize(light, small) for log, light in pairs]), _ALIKE)
    unlit, picture = np.empty(images.shape, np.float32), np.zeros(images.shape[1:], np.float32)
    for index, light in enumerate(lights):
        unlit[index] = (images[index] + dark) * cv2.resize(np.exp(-light), size) - dark
    for image, weight in zip(unlit[witnesses], weights, strict=True):
        picture += image * cv2.resize(cv2.merge([weight] * 3), size)
    remove_ghosts(picture, unlit)

    reference, guesses = _log_thumbnail(picture, dark), unlit  # Their room is free now.
    for index, log in enumerate(logs):
        guesses[index] = (picture + dark) * cv2.resize(
            np.exp(local_light(log - reference)), size
        ) - dark
    return guesses


def _log_thumbnail(image: np.ndarray, dark: np.float32) -> np.ndarray:
    cell = max(2, round((min(image[..., 0].size, _THUMBNAIL_PIXELS) / np.prod(CELLS)) ** 0.5))
    thumbnail = cv2.resize(image, (CELLS[0] * cell, CELLS[1] * cell), interpolation=cv2.INTER_AREA)
    return np.log(np.maximum(thumbnail, 0, dtype=np.float32) + dark)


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
