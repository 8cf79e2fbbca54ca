"""The mix of the basis that explains one frame, whatever stands in front of the background.

A mix is (r + 1) × 3: each colour channel has its own amount of each picture, and an offset.
"""

from functools import lru_cache

import numpy as np

from lrpca.kernels.jit import compiled

_PROBES = 1536
_ROUNDS = 5


@lru_cache(maxsize=8)
def spread_pixels(total: int, count: int) -> np.ndarray:
    """The same `count` of `total` pixels every time, scattered over the image."""
    return np.sort(np.random.default_rng(0).choice(total, min(count, total), replace=False))


def plain_mix(amounts: np.ndarray) -> np.ndarray:
    """The same `amounts` of the pictures in every channel, and no offset."""
    return np.pad(amounts, (0, 1))[:, None].repeat(3, axis=1)


class Mixer:
    """Robust regression on a sample of pixels, from the mix of the most similar key frame."""

    def __init__(self, basis: np.ndarray, course: np.ndarray, noise: np.ndarray) -> None:
        self._pixels = spread_pixels(noise[0].size, _PROBES)
        probed = basis.reshape(len(basis), -1, 3)[:, self._pixels].transpose(2, 0, 1)
        ones = np.ones((3, 1, len(self._pixels)))
        self._design = np.ascontiguousarray(np.concatenate([probed, ones], axis=1), np.float32)
        self._precision = 1 / (noise[:2].reshape(2, -1)[:, self._pixels].sum(axis=0) + 1)
        self._starts = np.pad(course, ((0, 0), (0, 1)))
        self._known = self._starts @ self._design[1]

    def mix(self, image: np.ndarray) -> tuple[np.ndarray, float]:
        """The mix, and the typical squared residual that it leaves, in units of the noise."""
        values = np.ascontiguousarray(image.reshape(-1, 3).take(self._pixels, 0).T, np.float32)
        mix = self._starts[[_nearest(self._known, values[1], self._precision)] * 3]
        size, misfit = mix.shape[1], np.empty_like(self._precision)
        system = np.empty((3, size, size + 1))
        residual = np.empty_like(values)
        for _ in range(_ROUNDS):
            _residual(self._design, values, self._precision, mix, residual, misfit)
            typical = float(np.partition(misfit, len(misfit) // 3)[len(misfit) // 3])
            # The weights narrow as the fit improves.
            reach = np.float32(max(4.0, 9 * typical))
            _normal_equations(self._design, residual, self._precision, misfit, reach, system)
            change = np.linalg.solve(system[..., :size], system[..., size:])[..., 0]
            mix += change
        return np.ascontiguousarray(mix.T), typical


def render(basis: np.ndarray, mix: np.ndarray, ceiling: float) -> np.ndarray:
    rank, height, width, channels = basis.shape
    image = np.empty((height, width, channels), np.float32)
    rows = np.tile(mix if channels == 3 else mix.mean(axis=1, keepdims=True), (1, width))
    _render(basis.reshape(rank, height, -1), rows, np.float32(ceiling), image.reshape(height, -1))
    return image


@compiled(fastmath=True)
def _render(basis: np.ndarray, mix: np.ndarray, ceiling: np.float32, out: np.ndarray) -> None:
    rank, height, length = basis.shape
    for y in range(height):
        for i in range(length):
            out[y, i] = mix[rank, i]
        for k in range(rank):
            for i in range(length):
                out[y, i] += mix[k, i] * basis[k, y, i]
        for i in range(length):
            out[y, i] = min(max(out[y, i], np.float32(0)), ceiling)


@compiled(fastmath=True, error_model="numpy")
def _nearest(known: np.ndarray, values: np.ndarray, precision: np.ndarray) -> int:
    best, least = 0, np.float32(len(values))
    for t in range(len(known)):
        cost = np.float32(0)
        for i in range(len(values)):
            misfit = (known[t, i] - values[i]) ** 2 * precision[i]
            cost += misfit / (misfit + np.float32(9))
        if cost < least:
            best, least = t, cost
    return best


@compiled(fastmath=True)
def _residual(
    design: np.ndarray,
    values: np.ndarray,
    precision: np.ndarray,
    mix: np.ndarray,
    residual: np.ndarray,
    misfit: np.ndarray,
) -> None:
    misfit[:] = 0
    for c in range(3):
        for i in range(len(misfit)):
            residual[c, i] = values[c, i]
        for k in range(design.shape[1]):
            for i in range(len(misfit)):
                residual[c, i] -= mix[c, k] * design[c, k, i]
        for i in range(len(misfit)):
            misfit[i] += residual[c, i] ** 2 * precision[i] / np.float32(3)


@compiled(fastmath=True, error_model="numpy")
def _normal_equations(
    design: np.ndarray,
    residual: np.ndarray,
    precision: np.ndarray,
    misfit: np.ndarray,
    reach: np.float32,
    out: np.ndarray,
) -> None:
    """With Geman and McClure's weights, and damped: a plain background is much like the offset."""
    size = design.shape[1]
    weight = np.empty_like(misfit)
    for i in range(len(weight)):
        weight[i] = precision[i] / (np.float32(1) + misfit[i] / reach) ** 2
    for c in range(3):
        for j in range(size):
            for k in range(j, size + 1):
                other = design[c, k] if k < size else residual[c]
                total = np.float32(0)
                for i in range(len(weight)):
                    total += weight[i] * design[c, j, i] * other[i]
                out[c, j, k] = total
                if k < size:
                    out[c, k, j] = total
            out[c, j, j] = out[c, j, j] * (1 + 1e-3) + 1e-9
