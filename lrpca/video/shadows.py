"""Cast shadows, told from objects.

A shadow darkens the background and keeps its texture; an object brings a texture of its own. That
test is silent on plain ground, so its verdicts on the key frames are tallied by the colour of the
darkening. The tally gives the tint of this scene's shadows, and speaks where texture cannot.
"""

from typing import NamedTuple

import cv2
import numpy as np
from scipy.ndimage import gaussian_filter

from lrpca.kernels.jit import compiled
from lrpca.video.regions import grown, shrunk

# A tint is the share of the light that is left, and the shifts towards blue and towards green.
TINTS = (16, 9, 5)
_DARKEST = 0.2
_HUE_STEP = 0.05
_FAINT = 0.75  # Objects are seldom this much like the ground in brightness and in hue too.
_PENUMBRA = 0.03  # The share of the light that a soft edge may change by over two pixels.
_PLAIN_VOTE = 0.4  # Objects are seldom without any texture, so plain darkening leans to shadow.
_WINDOW = (5, 5)


class Darkening(NamedTuple):
    """The changed pixels that could be shadow, and what their texture says."""

    where: np.ndarray
    tint: np.ndarray
    """For each such pixel, its flat index into `TINTS`."""
    vote: np.ndarray
    """For each such pixel, from -1 (object) to 1 (shadow); 0 on outlines."""


def find_darkening(
    image: np.ndarray, background: np.ndarray, noise: np.ndarray, changed: np.ndarray, white: float
) -> Darkening:
    tints = np.full(changed.shape, -1, np.int16)
    _tints(image, background, changed, np.float32(white / 32), tints)
    where = tints >= 0
    terms = np.zeros((*changed.shape, 4), np.float32)
    _texture_terms(image, background, noise, shrunk(where, 2), terms)
    new, kept, allowed, count = cv2.blur(terms, _WINDOW)[where].T
    vote = np.where(new < 0.5 * kept - 0.25 * allowed, 1.0, _PLAIN_VOTE)
    vote[new > 0.5 * kept + 1.5 * allowed] = -1
    return Darkening(where, tints[where], vote * (count > 0.15))


class ShadowTally:
    def __init__(self) -> None:
        self._votes, self._voters = np.zeros((2, np.prod(TINTS)))

    def add(self, darkening: Darkening) -> None:
        self._votes += np.bincount(darkening.tint, darkening.vote, len(self._votes))
        self._voters += np.bincount(darkening.tint, darkening.vote != 0, len(self._votes))

    def odds(self) -> np.ndarray:
        """For each tint, from about -1 (always an object) to 1 (always a shadow)."""
        votes, voters = (
            gaussian_filter(x.reshape(TINTS), 0.5) for x in (self._votes, self._voters)
        )
        doubt = 10 + 0.002 * voters.sum()
        light, blue, green = np.meshgrid(*map(np.arange, TINTS), indexing="ij")
        neutral = (abs(blue - TINTS[1] // 2) <= 1) & (abs(green - TINTS[2] // 2) <= 1)
        faint = neutral & (_DARKEST + (1 - _DARKEST) * light / TINTS[0] >= _FAINT)
        prior = np.where(faint, 0.5, -0.5)
        return ((votes + doubt * prior) / (voters + doubt) + 0.5 * faint).astype(np.float32).ravel()


def without_shadows(changed: np.ndarray, darkening: Darkening, odds: np.ndarray) -> np.ndarray:
    where = darkening.where
    leaning = -changed.astype(np.float32)
    leaning[where] = odds[darkening.tint] + 0.6 * darkening.vote
    shadow = where & (cv2.blur(leaning, _WINDOW) > 0)
    objects = changed & ~(where & grown(shadow, 1))
    body = shrunk(objects, 1)
    # Slivers left beside a shadow are its rim.
    objects &= grown(body, 2) | ~grown(shadow, 3)
    return objects


@compiled(fastmath=True, error_model="numpy")
def _tints(
    image: np.ndarray, background: np.ndarray, changed: np.ndarray, dark: float, out: np.ndarray
) -> None:
    for y in range(out.shape[0]):
        for x in range(out.shape[1]):
            if not changed[y, x]:
                continue
            red = (image[y, x, 0] + dark) / (max(background[y, x, 0], 0) + dark)
            green = (image[y, x, 1] + dark) / (max(background[y, x, 1], 0) + dark)
            blue = (image[y, x, 2] + dark) / (max(background[y, x, 2], 0) + dark)
            light = (red + 2 * green + blue) / 4
            level = (light - _DARKEST) / (1 - _DARKEST) * TINTS[0]
            bluer = (blue - red) / _HUE_STEP + TINTS[1] / 2
            greener = (green - (red + blue) / 2) / _HUE_STEP + TINTS[2] / 2
            if 0 <= level < TINTS[0] and 0 <= bluer < TINTS[1] and 0 <= greener < TINTS[2]:
                out[y, x] = (int(level) * TINTS[1] + int(bluer)) * TINTS[2] + int(greener)


@compiled(fastmath=True, inline="always")
def _brightness(image: np.ndarray, y: int, x: int) -> float:
    return 0.25 * image[y, x, 0] + 0.5 * image[y, x, 1] + 0.25 * image[y, x, 2]


@compiled(fastmath=True, error_model="numpy")
def _texture_terms(
    image: np.ndarray, background: np.ndarray, noise: np.ndarray, inner: np.ndarray, out: np.ndarray
) -> None:
    """Squared gradients: what the image adds, what shade would keep, and what noise allows."""
    for y in range(1, out.shape[0] - 1):
        for x in range(1, out.shape[1] - 1):
            if not inner[y, x]:
                continue
            lit = _brightness(background, y, x)
            light = _brightness(image, y, x) / max(lit, 1.0)
            for dy, dx in ((0, 1), (1, 0)):
                seen = _brightness(image, y + dy, x + dx) - _brightness(image, y - dy, x - dx)
                kept = light * (
                    _brightness(background, y + dy, x + dx)
                    - _brightness(background, y - dy, x - dx)
                )
                out[y, x, 0] += (seen - kept) ** 2
                out[y, x, 1] += kept**2
            grain = max(noise[0, y, x] - noise[2, y, x], 0.0) + 0.5
            out[y, x, 2] = 4 * grain + (_PENUMBRA * lit) ** 2
            out[y, x, 3] = 1
