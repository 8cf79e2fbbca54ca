"""The noise of each pixel: the mean residual energy (4 × h × w) when nothing covers it."""

from collections.abc import Iterable

import cv2
import numpy as np

_POOL = (5, 5)
_POOL_WORTH = 4  # In frames.
_QUARTILE_OF_SQUARE = 0.2  # Between that of brightness, with one dimension, and colour, with two.
_FEWEST = 4  # Frames. With fewer, a pixel's quartile is the frame that its guess came from.
_LOUDEST = 25  # Times the typical pixel's energy.


def first_noise(energies: Iterable[np.ndarray], unseen: np.ndarray) -> np.ndarray:
    """From the lower quartile over the frames that see a pixel, while the objects are unknown."""
    stack = np.stack(list(energies), axis=-1)
    stack[:, unseen.transpose(1, 2, 0)] = np.inf
    stack.sort()
    seen = len(unseen) - unseen.sum(axis=0)
    noise = np.take_along_axis(stack, seen[None, ..., None] // 4, axis=-1)[..., 0]
    noise = np.where(
        seen >= min(len(unseen), _FEWEST), noise / np.float32(_QUARTILE_OF_SQUARE), np.inf
    )
    # Where objects cover a pixel nearly all the time, the quartile measures them.
    noise = np.minimum(noise, _LOUDEST * typical_energy(noise))
    return np.stack([cv2.blur(plane, _POOL) for plane in noise])


def typical_energy(energy: np.ndarray) -> np.ndarray:
    """4 × 1 × 1: the median over the picture."""
    some = energy[:, ::3, ::3].reshape(len(energy), -1)
    some = some[:, np.isfinite(some[0])]
    return np.median(some, axis=1)[:, None, None] if some.size else np.ones((4, 1, 1), np.float32)


class NoiseMeter:
    """Adds up the frames' energy where they are clear of objects."""

    def __init__(self, size: tuple[int, int]) -> None:
        self._total = np.zeros((4, size[1], size[0]), np.float32)
        self._count = np.zeros(size[::-1], np.float32)

    def add(self, energy: np.ndarray, clear: np.ndarray) -> None:
        for plane, total in zip(energy, self._total, strict=True):
            cv2.accumulate(plane, total, clear.view(np.uint8))
        cv2.accumulate(clear.view(np.uint8), self._count)

    def noise(self, fitted: float) -> np.ndarray:
        """`fitted` numbers a pixel were fitted to these frames, which hides that much noise."""
        count = np.maximum(self._count - fitted, self._count / 2)
        pooled_count = cv2.blur(count, _POOL)
        planes = []
        for total in self._total:
            overall = total.sum() / max(count.sum(), 1.0)
            pooled = (cv2.blur(total, _POOL) + 0.1 * overall) / (pooled_count + 0.1)
            own = (total + _POOL_WORTH * pooled) / (count + _POOL_WORTH)
            # A few frames cannot show that a pixel is quieter than its neighbours.
            planes.append(np.maximum(own, pooled))
        return np.stack(planes)
