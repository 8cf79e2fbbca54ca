"""How far each pixel is from the background, in units of its own noise.

Brightness and colour are measured apart, and each at two scales: the pixel, and the mean of the
5 × 5 around it. Leaves and ripples are loud at the first scale but cancel at the second.
"""

from typing import NamedTuple

import cv2
import numpy as np

from lrpca.kernels.cpu.jit import compiled, f32

LIMIT = 100  # The evidence of a pixel that is just at the limit of the background.
_SIGMAS = 3.0
# Stray light and compression change a pixel by about this share of its brightness, within these
# numbers of steps, even where the noise is nil.
_FLOOR_SHARE = 0.07
_FLOORS = (5.0, 10.0)
_COLOUR_FLOOR = 0.6  # Of the floor for brightness.
_BLUR_SHARE = 0.4  # Blur spills up to this share of an object's contrast over its outline.
_NEIGHBOURS_SHARE = 0.7  # The most evidence that a pixel takes from the mean around it.
_SURE = 2.0  # Times the limit.


class FrameChange(NamedTuple):
    evidence: np.ndarray
    """The squared distance from the background, from 0 to twice `LIMIT`."""
    sure: np.ndarray
    """True where the whole neighbourhood is far past the limit."""


def residual_energy(image: np.ndarray, background: np.ndarray) -> np.ndarray:
    """4 × h × w squared residuals: brightness and colour, at the fine and then the coarse scale."""
    height, width = image.shape[:2]
    energy = np.empty((4, height, width), np.float32)
    _energy(image.reshape(height, -1), background.reshape(height, -1), energy)
    return energy


def measure_change(
    energy: np.ndarray, background: np.ndarray, noise: np.ndarray, sensitivity: float = 1.0
) -> FrameChange:
    """`noise` is the mean `energy` of frames that show only the background."""
    change = FrameChange(np.empty(energy.shape[1:], np.uint8), np.empty(energy.shape[1:], bool))
    lit = cv2.cvtColor(background, cv2.COLOR_RGB2GRAY)
    _weigh(energy, noise, lit, f32(sensitivity**-2), *change)
    return change


@compiled(fastmath=True)
def _energy(image: np.ndarray, background: np.ndarray, out: np.ndarray) -> None:
    _, height, width = out.shape
    rows = np.zeros((5, 3, width), f32)  # The last five rows of residuals, by turns.
    columns, sums = np.zeros(width + 4, f32), np.empty((3, width), f32)
    for y in range(height + 2):
        row = rows[y % 5]
        seen, expected = image[min(y, height - 1)], background[min(y, height - 1)]
        for x in range(width):
            red = f32(seen[3 * x]) - expected[3 * x]
            green = f32(seen[3 * x + 1]) - expected[3 * x + 1]
            blue = f32(seen[3 * x + 2]) - expected[3 * x + 2]
            row[0, x] = f32(0.25) * (red + blue) + f32(0.5) * green
            row[1, x] = f32(0.5) * (red - blue)
            row[2, x] = f32(0.5) * green - f32(0.25) * (red + blue)
        if y < height:
            _square(row, f32(1), out[0, y], out[1, y])
        if y < 2:
            continue
        for c in range(3):
            for x in range(width):
                columns[x + 2] = (
                    rows[0, c, x] + rows[1, c, x] + rows[2, c, x] + rows[3, c, x] + rows[4, c, x]
                )
            for x in range(width):
                sums[c, x] = (
                    columns[x] + columns[x + 1] + columns[x + 2] + columns[x + 3] + columns[x + 4]
                )
        _square(sums, f32(1 / 25**2), out[2, y - 2], out[3, y - 2])


@compiled(fastmath=True)
def _square(row: np.ndarray, scale: f32, brightness: np.ndarray, colour: np.ndarray) -> None:
    for x in range(len(brightness)):
        brightness[x] = scale * row[0, x] * row[0, x]
        colour[x] = scale * (row[1, x] * row[1, x] + row[2, x] * row[2, x])


@compiled(fastmath=True, error_model="numpy")
def _weigh(
    energy: np.ndarray,
    noise: np.ndarray,
    lit: np.ndarray,
    strictness: f32,
    evidence: np.ndarray,
    sure: np.ndarray,
) -> None:
    height, width = lit.shape
    sigmas, of_colour = strictness * f32(_SIGMAS**2), f32(_COLOUR_FLOOR**2)
    peak = np.zeros(width + 2, f32)
    floor, spill = np.empty(width, f32), np.empty(width, f32)
    fine, coarse = np.empty(width, f32), np.empty(width, f32)
    for y in range(height):
        up, down = max(y - 1, 0), min(y + 1, height - 1)
        for x in range(width):
            peak[x + 1] = max(
                energy[0, up, x] + energy[1, up, x],
                energy[0, y, x] + energy[1, y, x],
                energy[0, down, x] + energy[1, down, x],
            )
        for x in range(width):
            steps = min(max(f32(_FLOOR_SHARE) * lit[y, x], f32(_FLOORS[0])), f32(_FLOORS[1]))
            floor[x] = strictness * steps * steps
        for x in range(width):
            spill[x] = f32(_BLUR_SHARE**2) * max(peak[x], peak[x + 1], peak[x + 2])
        for x in range(width):
            brightness = energy[0, y, x] / max(sigmas * noise[0, y, x] + floor[x], spill[x])
            colour = energy[1, y, x] / max(sigmas * noise[1, y, x] + of_colour * floor[x], spill[x])
            fine[x] = brightness + colour
        for x in range(width):
            brightness = energy[2, y, x] / (sigmas * noise[2, y, x] + floor[x])
            colour = energy[3, y, x] / (sigmas * noise[3, y, x] + of_colour * floor[x])
            coarse[x] = brightness + colour
        for x in range(width):
            lent = f32(_NEIGHBOURS_SHARE) * min(coarse[x], f32(1))
            if energy[0, y, x] + energy[1, y, x] < spill[x]:
                lent = f32(0)
            evidence[y, x] = np.int32(f32(LIMIT) * min(max(fine[x], lent), f32(2)))
            sure[y, x] = coarse[x] > f32(_SURE**2)
