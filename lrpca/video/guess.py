"""A first guess at the background, good enough to tell the low-rank fit what to leave out.

Left alone, a fit of rank 2 or more explains a person who stands still as readily as a change of
light. This guess cannot: it is one picture under smoothly varying light.
"""

import cv2
import numpy as np

from lrpca.io.frames import to_grey
from lrpca.video.change import measure_change, residual_energy
from lrpca.video.regions import changed_regions, each_region, grown, shrunk, solid

_CELLS = (24, 18)
_LIGHT_SPAN = 7  # Cells. Anything much smaller than this is an object, not a light.
_EVEN = 0.12  # How much the log of a gain may vary within a cell.
_THUMBNAIL_PIXELS = 8000
_GHOST_ROUNDS = 3
_GHOST_RATIO = 1.15
_SMALLEST_GHOST = 20
_AGREEMENT = 0.3
_FRINGE = 3


class Guess:
    """Key frame t is `picture` times a smooth gain."""

    def __init__(self, images: np.ndarray, white: float) -> None:
        self._images, self._dark = images, np.float32(white / 32)
        self._size = (images.shape[2], images.shape[1])
        shrink = min(1.0, (_THUMBNAIL_PIXELS / images[0, ..., 0].size) ** 0.5)
        self._cell = max(2, round(shrink * (images[0, ..., 0].size / np.prod(_CELLS)) ** 0.5))
        self._logs = np.stack([self._log_thumbnail(image) for image in images])
        self._light = np.zeros((len(images), *_CELLS[::-1], 3), np.float32)
        self._fit_light(np.median(self._logs, axis=0), locally=False)
        self._fit_light(np.median(self._unlit_logs(), axis=0), locally=True)
        self.picture = self._mean(self._commonest(white))
        for _ in range(_GHOST_ROUNDS):
            if not self._remove_ghosts():
                break
        self._fit_light(self._log_thumbnail(self.picture), locally=True)

    def background(self, index: int) -> np.ndarray:
        return (self.picture + self._dark) * self._gain(index) - self._dark

    def _remove_ghosts(self) -> bool:
        """Mend the places where the picture shows an object, and some frames what is behind it."""
        unlit = np.stack([self._unlit(index) for index in range(len(self._images))])
        typical = np.median(residual_energy(unlit[len(unlit) // 2], self.picture), axis=(1, 2))
        noise = np.ones((4, *self._size[::-1]), np.float32) * 4 * typical[:, None, None]
        proposals = []
        for index in range(0, len(unlit), max(1, len(unlit) // 24)):
            change = measure_change(
                residual_energy(unlit[index], self.picture), self.picture, noise, 0.7
            )
            for box, region in each_region(
                solid(changed_regions(change)), _FRINGE, _SMALLEST_GHOST
            ):
                if gain := _edges_removed(self.picture[box], unlit[index][box], region):
                    proposals.append((gain, index, box, region))

        mended = np.zeros(self._size[::-1], bool)
        for _, index, box, region in sorted(proposals, key=lambda proposal: -proposal[0]):
            if (mended[box] & region).any():
                continue
            patches, picture = unlit[:, box[0], box[1]], self.picture[box]
            inside = patches[:, region]
            apart = np.abs(inside - inside[index]).mean(axis=(1, 2))
            # The ground looks the same whenever it is uncovered; a passer-by does not.
            agree = apart < _AGREEMENT * np.abs(picture[region] - inside[index]).mean()
            if agree.sum() >= 1 + (len(unlit) + 8) // 16:
                # An object that lingers also sways, and leaves a fringe around its ghost.
                where = grown(region, _FRINGE)
                picture[where] = np.median(patches[agree][:, where], axis=0)
                mended[box] |= region
        return bool(mended.any())

    def _log_thumbnail(self, image: np.ndarray) -> np.ndarray:
        size = (_CELLS[0] * self._cell, _CELLS[1] * self._cell)
        small = cv2.resize(image, size, interpolation=cv2.INTER_AREA).astype(np.float32)
        return np.log(np.maximum(small, 0) + self._dark)

    def _unlit_logs(self) -> np.ndarray:
        size = (self._logs.shape[2], self._logs.shape[1])
        return self._logs - np.stack([cv2.resize(light, size) for light in self._light])

    def _gain(self, index: int) -> np.ndarray:
        return cv2.resize(np.exp(self._light[index]), self._size)

    def _unlit(self, index: int) -> np.ndarray:
        return (self._images[index] + self._dark) / self._gain(index) - self._dark

    def _fit_light(self, reference: np.ndarray, locally: bool) -> None:
        """Light changes a cell evenly, while an object changes its texture too."""
        for index, logs in enumerate(self._logs):
            ratio = logs - reference
            mean = cv2.resize(ratio, _CELLS, interpolation=cv2.INTER_AREA)
            square = cv2.resize(ratio * ratio, _CELLS, interpolation=cv2.INTER_AREA)
            spread = (square - mean * mean).mean(axis=2)
            even = spread <= max(_EVEN**2, np.quantile(spread, 0.25))
            overall = np.median(mean[even], axis=0)
            self._light[index] = _local_median(mean, even, overall) if locally else overall

    def _commonest(self, white: float) -> np.ndarray:
        """T × h × w weights, at thumbnail size, on the frames that agree with the most others."""
        logs = self._unlit_logs()
        planes = np.ascontiguousarray(np.exp(logs).transpose(3, 0, 1, 2)) / np.float32(white / 20)

        def likeness(others: np.ndarray, one: np.ndarray) -> np.ndarray:
            return 1 / np.square(1 + np.square(others - one).mean(axis=0))

        witnesses = planes[:, :: max(1, len(logs) // 24)]
        support = np.stack(
            [
                cv2.blur(likeness(witnesses, planes[:, index, None]).sum(axis=0), (5, 5))
                for index in range(len(logs))
            ]
        )
        chosen = np.take_along_axis(planes, support.argmax(axis=0)[None, None], axis=1)
        weights = likeness(planes, chosen)
        return np.stack([cv2.erode(weight, np.ones((3, 3), np.uint8)) for weight in weights]) ** 2

    def _mean(self, weights: np.ndarray) -> np.ndarray:
        total = np.zeros(self._images.shape[1:], np.float32)
        weights = weights + np.float32(1e-12)
        for index, weight in enumerate(weights / weights.sum(axis=0)):
            total += self._unlit(index) * cv2.resize(np.dstack([weight] * 3), self._size)
        return total


def _local_median(cells: np.ndarray, known: np.ndarray, overall: np.ndarray) -> np.ndarray:
    # OpenCV's wide median filter takes only bytes: these cover a gain of 1/4 to 4.
    steps = np.rint(np.where(known[..., None], cells - overall, 0) * 90 + 128).clip(0, 255)
    return overall + (cv2.medianBlur(steps.astype(np.uint8), _LIGHT_SPAN) - np.float32(128)) / 90


def _edges_removed(picture: np.ndarray, image: np.ndarray, region: np.ndarray) -> float:
    """How much weaker the region's outline is in `image`; 0 unless it is clearly weaker."""
    outline = grown(region, 1) & ~shrunk(region, 2)
    where = _edges(image - picture)[outline]
    before, after = (np.sqrt(_edges(x)[outline] * where).sum() for x in (picture, image))
    return float(before - after) if before > _GHOST_RATIO * after else 0.0


def _edges(image: np.ndarray) -> np.ndarray:
    across, down = (cv2.Sobel(image, cv2.CV_32F, x, 1 - x) for x in (1, 0))
    return np.sqrt(to_grey(across * across + down * down))
