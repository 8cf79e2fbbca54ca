"""How far each pixel is from the background, in units of its own noise.

Brightness and colour are measured apart, and each at two scales: the pixel, and the mean of its
neighbourhood. Leaves and ripples are loud at the first scale but cancel at the second.
"""

from collections.abc import Iterable
from typing import NamedTuple

import cv2
import numpy as np

from lrpca.kernels.jit import compiled

_NEIGHBOURHOOD = (5, 5)
_SIGMAS = 3.0
# Stray light and compression change a pixel by about this share of its brightness, within these
# numbers of steps, even where the noise is nil.
_FLOOR_SHARE = 0.07
_FLOORS = (5.0, 10.0)
_COLOUR_FLOOR = 0.6  # Of the floor for brightness: stray light changes colour less.
_BLUR_SHARE = 0.3  # Blur spills up to this share of an object's contrast over its outline.


class Change(NamedTuple):
    """Squared distances over squared tolerances, so that 1 is the limit of the background."""

    fine: np.ndarray
    coarse: np.ndarray


def residual_energy(image: np.ndarray, background: np.ndarray) -> np.ndarray:
    """4 × h × w squared residuals: fine brightness and colour, then coarse brightness and colour."""
    height, width = image.shape[:2]
    planes = np.empty((3, height, width), np.float32)
    energy = np.empty((4, height, width), np.float32)
    _opponent_residual(image.reshape(-1), background.reshape(-1), planes.reshape(3, -1))
    _square(planes.reshape(3, -1), energy[:2].reshape(2, -1))
    for plane in planes:
        cv2.blur(plane, _NEIGHBOURHOOD, dst=plane)
    _square(planes.reshape(3, -1), energy[2:].reshape(2, -1))
    return energy


def measure_change(
    energy: np.ndarray, background: np.ndarray, noise: np.ndarray, sensitivity: float = 1.0
) -> Change:
    """`noise` is the mean `energy` of frames that show only the background."""
    nearby = cv2.dilate(energy[0] + energy[1], np.ones((3, 3), np.uint8))
    ratios = np.empty((2, *nearby.shape), np.float32)
    _ratios(
        energy.reshape(4, -1),
        noise.reshape(4, -1),
        nearby.reshape(-1),
        cv2.cvtColor(background, cv2.COLOR_RGB2GRAY).reshape(-1),
        np.float32(sensitivity**-2),
        ratios.reshape(2, -1),
    )
    return Change(*ratios)


def first_noise(energies: Iterable[np.ndarray]) -> np.ndarray:
    """Noise from a median over frames, for when the objects are not yet known."""
    stack = np.stack(list(energies), axis=-1)
    stack.sort()
    median = stack[..., (stack.shape[-1] - 1) // 2] / np.float32(0.45)  # The median of χ²(1).
    # Where an object stays for most of the time, the median measures the object.
    ceiling = 25 * np.median(median, axis=(1, 2), keepdims=True)
    return np.stack([cv2.blur(plane, _NEIGHBOURHOOD) for plane in np.minimum(median, ceiling)])


class NoiseMeter:
    """The mean energy of each pixel over the frames in which no object covers it."""

    def __init__(self, size: tuple[int, int]) -> None:
        self._total = np.zeros((4, size[1], size[0]), np.float32)
        self._count = np.zeros(size[::-1], np.float32)

    def add(self, energy: np.ndarray, clear: np.ndarray) -> None:
        for plane, total in zip(energy, self._total, strict=True):
            cv2.accumulate(plane, total, clear.view(np.uint8))
        self._count += clear

    def noise(self, fitted: int) -> np.ndarray:
        """`fitted` numbers a pixel were fitted to these frames, which hides that much noise."""
        count = np.maximum(self._count - fitted, self._count / 2)
        pooled_count = cv2.blur(count, _NEIGHBOURHOOD)
        planes = []
        for total in self._total:
            overall = total.sum() / max(count.sum(), 1.0)
            pooled = (cv2.blur(total, _NEIGHBOURHOOD) + 0.1 * overall) / (pooled_count + 0.1)
            # A few frames cannot show that a pixel is quieter than its neighbours.
            planes.append(np.maximum((total + 4 * pooled) / (count + 4), pooled))
        return np.stack(planes)


@compiled(fastmath=True, error_model="numpy")
def _opponent_residual(image: np.ndarray, background: np.ndarray, out: np.ndarray) -> None:
    quarter, half = np.float32(0.25), np.float32(0.5)
    for i in range(out.shape[1]):
        red = np.float32(image[3 * i]) - background[3 * i]
        green = np.float32(image[3 * i + 1]) - background[3 * i + 1]
        blue = np.float32(image[3 * i + 2]) - background[3 * i + 2]
        out[0, i] = quarter * (red + blue) + half * green
        out[1, i] = half * (red - blue)
        out[2, i] = half * green - quarter * (red + blue)


@compiled(fastmath=True)
def _square(planes: np.ndarray, out: np.ndarray) -> None:
    for i in range(out.shape[1]):
        out[0, i] = planes[0, i] * planes[0, i]
        out[1, i] = planes[1, i] * planes[1, i] + planes[2, i] * planes[2, i]


@compiled(fastmath=True, inline="always")
def _floor(lit: np.float32) -> np.float32:
    floor = min(max(np.float32(_FLOOR_SHARE) * lit, np.float32(_FLOORS[0])), np.float32(_FLOORS[1]))
    return floor * floor


@compiled(fastmath=True, error_model="numpy")
def _ratios(
    energy: np.ndarray,
    noise: np.ndarray,
    nearby: np.ndarray,
    lit: np.ndarray,
    strictness: np.float32,
    out: np.ndarray,
) -> None:
    sigmas, of_colour = strictness * np.float32(_SIGMAS**2), np.float32(_COLOUR_FLOOR**2)
    for i in range(out.shape[1]):
        floor, spill = strictness * _floor(lit[i]), np.float32(_BLUR_SHARE**2) * nearby[i]
        brightness = energy[0, i] / max(sigmas * noise[0, i] + floor, spill)
        out[0, i] = brightness + energy[1, i] / max(sigmas * noise[1, i] + of_colour * floor, spill)
    for i in range(out.shape[1]):
        floor = strictness * _floor(lit[i])
        brightness = energy[2, i] / (sigmas * noise[2, i] + floor)
        out[1, i] = brightness + energy[3, i] / (sigmas * noise[3, i] + of_colour * floor)
