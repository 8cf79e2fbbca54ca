"""The mix of the basis that explains one frame, whatever stands in front of the background.

A mix is (r + 1) × 3: each colour channel has its own amount of each picture, and an offset.
"""

from functools import lru_cache

import cv2
import numpy as np

from lrpca.kernels.cpu.jit import compiled, f32
from lrpca.video.linear import solve_in_place

_PROBES = 1536
_ROUNDS = 5
_MOSTLY_MISSED, _EXPLAINED = 0.2, 0.4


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
        edges = np.abs(cv2.Laplacian(basis[0, ..., 1], cv2.CV_32F, ksize=3)).ravel()[self._pixels]
        strengths = edges * np.sqrt(self._precision)
        self._on_edges = strengths >= np.quantile(strengths, 7 / 8)

    def mix(self, image: np.ndarray, unseen: np.ndarray | None = None) -> tuple[np.ndarray, float]:
        """The mix, and the typical squared residual on the scene's edges, in units of the noise.

        The pixels of `image` that are `unseen` have no say in the mix.
        """
        values = np.ascontiguousarray(image.reshape(-1, 3).take(self._pixels, 0).T, np.float32)
        design, known, precision, edges = self._design, self._known, self._precision, self._on_edges
        if unseen is not None and 0 < (seen := ~unseen.take(self._pixels)).mean() < 1:
            values, design, known, precision, edges = (
                x.compress(seen, axis=-1) for x in (values, design, known, precision, edges)
            )
        mix = self._starts[_nearest(known, values[1], precision), :, None].repeat(3, 1)
        misfit = _refine(design, values, precision, mix)
        return _relit(design, values, mix), _quantile(misfit[edges], 0.5)


def _relit(design: np.ndarray, values: np.ndarray, mix: np.ndarray) -> np.ndarray:
    """Under grazing light most pixels are dark, and a robust fit would black out the rest."""
    green = values[1]
    residual = green - mix[:, 1] @ design[1]
    missed = np.square(residual).sum()
    if residual.sum() < 0 or missed <= _MOSTLY_MISSED * np.square(green).sum():
        return mix
    sides = zip(design, values, strict=True)
    plain = np.stack([np.linalg.lstsq(x.T, y, rcond=1e-4)[0] for x, y in sides], axis=1)
    # The basis can stand for light, but not for a bright object in the dark.
    is_light = np.square(green - plain[:, 1] @ design[1]).sum() < _EXPLAINED * missed
    return plain if is_light else mix


def render(basis: np.ndarray, mix: np.ndarray, ceiling: float) -> np.ndarray:
    rank, height, width, channels = basis.shape
    image = np.empty((height, width, channels), np.float32)
    rows = np.tile(mix if channels == 3 else mix.mean(axis=1, keepdims=True), (1, width))
    _render(basis.reshape(rank, height, -1), rows, f32(ceiling), image.reshape(height, -1))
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
            out[y, i] = min(max(out[y, i], f32(0)), ceiling)


@compiled(fastmath=True, error_model="numpy")
def _nearest(known: np.ndarray, values: np.ndarray, precision: np.ndarray) -> int:
    best, least = 0, f32(len(values))
    for t in range(len(known)):
        cost = f32(0)
        for i in range(len(values)):
            residual = known[t, i] - values[i]
            misfit = residual * residual * precision[i]
            cost += misfit / (misfit + f32(9))
        if cost < least:
            best, least = t, cost
    return best


@compiled(fastmath=True, error_model="numpy")
def _refine(
    design: np.ndarray, values: np.ndarray, precision: np.ndarray, mix: np.ndarray
) -> np.ndarray:
    """Reweighted least squares, with Geman and McClure's weights. Returns each pixel's misfit."""
    _, size, count = design.shape
    systems, weight = np.empty((size, size + 1, 3)), np.empty(count, f32)
    for _ in range(_ROUNDS):
        residual, misfit = values.copy(), np.zeros(count, f32)
        for c in range(3):
            for k in range(size):
                for i in range(count):
                    residual[c, i] -= mix[k, c] * design[c, k, i]
            for i in range(count):
                misfit[i] += residual[c, i] * residual[c, i] * precision[i] / f32(3)
        reach = f32(max(4.0, 9 * _quantile(misfit, 1 / 3)))  # It narrows as the fit improves.
        for i in range(count):
            excess = f32(1) + misfit[i] / reach
            weight[i] = precision[i] / (excess * excess)
        for c in range(3):
            for j in range(size):
                for k in range(j, size + 1):
                    other, total = design[c, k] if k < size else residual[c], f32(0)
                    for i in range(count):
                        total += weight[i] * design[c, j, i] * other[i]
                    systems[j, k, c] = total
                # Damped, since a plain background is much like the offset.
                systems[j, j, c] = systems[j, j, c] * (1 + 1e-3) + 1e-9
        solve_in_place(systems)
        for c in range(3):
            for j in range(size):
                mix[j, c] += systems[j, size, c]
    return misfit


@compiled(fastmath=True)
def _quantile(values: np.ndarray, share: float) -> float:
    """To within a few per cent, by bisecting its logarithm."""
    power, step = 10.0, 10.0
    for _ in range(9):
        limit, below = f32(2.0**power), 0
        for i in range(len(values)):
            below += values[i] < limit
        power += step if below < share * len(values) else -step
        step /= 2
    return 2.0**power
